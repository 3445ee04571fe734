"""Reserves the place of the plugin for jax."""

from rewire.extension import Plugin


class JaxPlugin(Plugin):
    """Does nothing yet."""
