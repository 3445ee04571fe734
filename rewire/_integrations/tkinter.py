"""Reserves the place of the plugin for tkinter."""

from rewire.extension import Plugin


class TkinterPlugin(Plugin):
    """Does nothing yet."""
