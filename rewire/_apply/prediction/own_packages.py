"""Tells the program's own code from that of libraries."""

from rewire._loading import registry


class OwnPackages:
    """The top-level packages that have a watched module. It contains every module in them."""

    def __init__(self) -> None:
        self._names = {module.name.partition(".")[0] for module in registry.modules()}

    def __contains__(self, module: object) -> bool:
        return type(module) is str and module.partition(".")[0] in self._names
