"""Changes the shape of a live class."""
