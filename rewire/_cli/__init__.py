"""Parses the command line and runs its commands."""
