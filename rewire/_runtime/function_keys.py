"""Finds the functions that recordings know by their keys."""

from collections.abc import Collection, Iterator
from functools import cached_property

from rewire._bytecode import shapes
from rewire._bytecode.definitions import Definition
from rewire._loading import registry
from rewire._loading.registry import LoadedModule
from rewire._runtime.switching import history_of


class FunctionKeys:
    """Looks keys up in the running sources. Its answers hold until a batch is committed."""

    def __init__(self) -> None:
        self._by_module: dict[LoadedModule, dict[int, Definition]] = {}

    def definitions(self, keys: Collection[int]) -> Iterator[tuple[LoadedModule, Definition]]:
        """Yield the functions with these keys, by module and in the order of its source."""
        tags = set(map(shapes.module_of_key, keys))
        found = sorted(each for tag in tags for each in self._modules.get(tag, ()))
        for _, module in found:
            if module not in self._by_module:
                self._by_module[module] = {
                    shapes.function_key(module.flags[0], each.descriptor): each
                    for each in history_of(module).outline.root.walk()
                }
            known = self._by_module[module]
            own = (known[key] for key in sorted(known.keys() & keys))
            for definition in sorted(own, key=lambda each: each.code.co_firstlineno):
                yield module, definition

    @cached_property
    def _modules(self) -> dict[int, list[tuple[int, LoadedModule]]]:
        """By the part that their keys share, each with its place among the imports."""
        found: dict[int, list[tuple[int, LoadedModule]]] = {}
        for place, module in enumerate(registry.modules()):
            tag = shapes.module_of_key(shapes.function_key(module.flags[0], ""))
            found.setdefault(tag, []).append((place, module))
        return found
