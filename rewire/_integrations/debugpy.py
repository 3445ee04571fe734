"""Reserves the place of the plugin for debugpy."""

from rewire.extension import Plugin


class DebugpyPlugin(Plugin):
    """Does nothing yet."""
