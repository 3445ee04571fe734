"""Applying a plan to the live objects, as one transaction."""
