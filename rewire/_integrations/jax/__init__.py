"""Follows edits in what jax has traced, and in the modules of flax and equinox."""

from rewire._integrations.jax.models import Models
from rewire._integrations.jax.traces import Traces

__all__ = ["Models", "Traces"]
