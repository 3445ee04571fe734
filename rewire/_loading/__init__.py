"""Import time: select, instrument, cache, register."""
