"""Reserves the place of the plugin for tqdm."""

from rewire.extension import Plugin


class TqdmPlugin(Plugin):
    """Does nothing yet."""
