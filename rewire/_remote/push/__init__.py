"""Sends a running program source that does not come from its own disk, for `rewire push`."""
