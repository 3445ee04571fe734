"""Which watched module imports which, for the order of a reload and the reach of its values."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

from rewire._bytecode.shapes import END_OF_MODULE
from rewire._loading import registry, summary
from rewire._loading.registry import LoadedModule

# With fewer candidates than this, looking at each costs less than ruling it out.
_FEW = 8


class ImportGraph:
    """Answers which watched module imports which, from their summaries."""

    def __init__(self, new_summaries: Mapping[LoadedModule, str]) -> None:
        self._new_summaries = new_summaries
        self._imports: dict[LoadedModule, list[LoadedModule]] = {}
        self._finish_times: dict[LoadedModule, float] = {}
        self._ranks: dict[LoadedModule, int] = {}

    @cached_property
    def modules(self) -> list[LoadedModule]:
        """In the order in which their imports began."""
        return registry.modules()

    @cached_property
    def _by_name(self) -> dict[str, LoadedModule]:
        return {module.name: module for module in self.modules}

    @cached_property
    def _ages(self) -> dict[LoadedModule, int]:
        return {module: index for index, module in enumerate(self.modules)}

    def named(self, name: str) -> LoadedModule | None:
        return self._by_name.get(name)

    def imports_of(self, module: LoadedModule) -> list[LoadedModule]:
        if module not in self._imports:
            names = summary.imported(self._summary(module), module.namespace.get("__package__"))
            found = (self.named(name) for name in names)
            others = [each for each in found if each and each is not module]
            self._imports[module] = sorted(others, key=self._ages.__getitem__)
        return self._imports[module]

    def _awaited_by(self, module: LoadedModule) -> list[LoadedModule]:
        """Leave out what finished after it: that import was in a cycle, or in a skipped block."""
        imports = self.imports_of(module)
        if module in self._new_summaries or module.current_flags is not module.flags:
            return imports
        return [each for each in imports if self._finished_at(each) <= self._finished_at(module)]

    def _finished_at(self, module: LoadedModule) -> float:
        if module not in self._finish_times:
            end = module.recording.marks().get(END_OF_MODULE)
            self._finish_times[module] = end[0] if end else math.inf
        return self._finish_times[module]

    def first(self, waiting: Iterable[LoadedModule]) -> LoadedModule:
        """Return the module whose import would finish first."""
        waiting = list(waiting)
        if len(waiting) == 1:
            return waiting[0]
        if unranked := {module for module in waiting if module not in self._ranks}:
            for module in self.finishing_order(sorted(unranked, key=self._ages.__getitem__), set()):
                self._ranks.setdefault(module, len(self._ranks))
        return min(waiting, key=lambda module: self._ranks.get(module, 0))

    def users_of(self, published: Iterable[tuple[dict[str, Any], str]]) -> list[LoadedModule]:
        """Return the modules whose top level may have taken a copy of one of these names."""
        names: dict[int, set[str]] = {}
        for namespace, name in published:
            names.setdefault(id(namespace), set()).add(name)
        users: list[LoadedModule] = []
        if not names:
            return users
        for origin in self.modules:
            if id(origin.namespace) in names:
                users += self._users(origin, names[id(origin.namespace)])
        return users

    def direct_importers(self, module: LoadedModule) -> list[LoadedModule]:
        return self._importers.get(module, [])

    def _users(self, origin: LoadedModule, names: set[str]) -> list[LoadedModule]:
        named, starred = [], []
        for module in self.modules:
            text = self._summary(module)
            if module is origin:
                continue
            if summary.mentions_any(text, names):
                named.append(module)
            elif summary.has_star_import(text) and origin in self.imports_of(module):
                starred.append(module)
        if len(named) > _FEW:
            importers = self._importers_of(origin)
            named = [module for module in named if module in importers]
        return named + starred

    def _importers_of(self, origin: LoadedModule) -> set[LoadedModule]:
        """Return the direct and indirect importers. A package counts for the modules in it."""
        found = {m for m in self.modules if f"{origin.name}.".startswith(f"{m.name}.")}
        todo = list(found)
        while todo:
            for importer in self._importers.get(todo.pop(), ()):
                if importer not in found:
                    found.add(importer)
                    todo.append(importer)
        return found

    @cached_property
    def _importers(self) -> dict[LoadedModule, list[LoadedModule]]:
        importers: dict[LoadedModule, list[LoadedModule]] = {}
        for module in self.modules:
            for imported in self.imports_of(module):
                importers.setdefault(imported, []).append(module)
        return importers

    def _summary(self, module: LoadedModule) -> str:
        return self._new_summaries.get(module, module.summary)

    def finishing_order(
        self,
        roots: Iterable[LoadedModule],
        seen: set[LoadedModule],
        crosses: Callable[[LoadedModule], bool] = lambda module: True,
    ) -> Iterator[LoadedModule]:
        """Yield each module after those that it imports, if the walk `crosses` it. `seen` grows."""
        stack: list[tuple[LoadedModule | None, Iterator[LoadedModule]]] = [(None, iter(roots))]
        while stack:
            if module := next((each for each in stack[-1][1] if each not in seen), None):
                seen.add(module)
                stack.append((module, iter(self._awaited_by(module) if crosses(module) else ())))
            elif finished := stack.pop()[0]:
                yield finished
