"""Running what changed in the body of a module or class."""
