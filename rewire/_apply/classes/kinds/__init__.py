"""Adapters for classes that a library builds from their bodies."""
