"""`rewire push`: source for a running program that does not come from its own disk."""
