"""Follows edits in what torch has compiled, and in the layers of live modules."""

from rewire._integrations.torch.compiled import TorchPlugin
from rewire._integrations.torch.frozen import FrozenGraphs
from rewire._integrations.torch.modules import Modules

__all__ = ["FrozenGraphs", "Modules", "TorchPlugin"]
