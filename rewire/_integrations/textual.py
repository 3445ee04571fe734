"""Reserves the place of the plugin for textual."""

from rewire.extension import Plugin


class TextualPlugin(Plugin):
    """Does nothing yet."""
