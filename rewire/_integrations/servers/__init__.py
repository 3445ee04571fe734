"""Switches off the servers' own reloaders, and tells rewire how each server starts and stops."""
