"""Follows edits of what a program registers on an app, a router or any other owner of tables."""
