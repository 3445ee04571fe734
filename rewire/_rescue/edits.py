"""Tells whether a statement uses, directly or through what it calls, something that was edited."""

from collections.abc import Collection, Iterable

from rewire._diff.names import Uses
from rewire._model.events import Change
from rewire._runtime import lookup
from rewire._runtime.reach import FunctionKey, Reach, key_of


class Edits:
    """What some saves have changed."""

    def __init__(self, changes: Iterable[Change]) -> None:
        changes = list(changes)
        callables = [each for each in changes if each.what in ("function", "method")]
        self._functions = {(change.file, change.name) for change in callables}
        self._values = {(c.module, c.name) for c in changes if c.what in ("value", "import")}
        self._attributes = {name.rpartition(".")[2] for _, name in self._values if "." in name}
        self.lines = {(change.file, change.line) for change in changes}

    def are_used_by(
        self, uses: Uses, names: lookup.Lookup, but_not: Collection[FunctionKey] = ()
    ) -> bool:
        """`but_not` are functions that count as not edited, and as calling nothing."""
        reach = Reach(uses, names, but_not)
        return (
            any(key_of(function.__code__) in self._functions for function in reach.functions)
            or not self._values.isdisjoint(reach.globals)
            or not self._attributes.isdisjoint(reach.attributes)
        )
