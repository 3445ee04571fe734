"""Changing the shape of a live class."""
