"""Keeps which call put what into the tables of an owner, such as an app or a router."""

from __future__ import annotations

from operator import is_
from weakref import ref

from rewire._extension.registries.call_sites import next_serial

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from rewire._extension.registries.call_sites import Site
    from rewire._extension.registries.registry import Item, Registry, Table

ATTRIBUTE = "_rewire_registrations"


class Registration:
    """Holds one registering call, and the items that it added."""

    def __init__(
        self,
        site: Site | None,
        method: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
    ) -> None:
        self.site = site
        self.method = method
        self.args = args
        self.kwargs = kwargs
        self.serial = next_serial()
        self.items: list[Item] = []

    @property
    def arguments(self) -> list[Any]:
        return [*self.args, *self.kwargs.values()]

    def position(self) -> tuple[int, ...]:
        return (*(self.site.position() if self.site else ()), self.serial)


class Registrations:
    """Holds the calls on one owner. It lives in the owner's `__dict__`, and dies with that."""

    def __init__(self, owner: Any, registry: Registry) -> None:
        self.owner = owner
        self.registry = registry
        self.serial = -1  # of its owner's construction, if that was seen
        self.site: Site | None = None
        self.calls: list[Registration] = []
        self.covered: dict[tuple[Table, int], Item] = {}  # what later items have overwritten
        self.predecessors: list[ref[Any]] = []  # they share the owner's `__dict__`
        self.is_busy = False
        vars(owner)[ATTRIBUTE] = self

    def perform(self, call: Registration, target: Any) -> Any:
        """Make a call on the owner or a draft of it, and see what that adds to the tables."""
        before = {table: list(values) for table, values in self.registry.tables(target).items()}
        self.is_busy = True
        try:
            result = call.method(target, *call.args, **call.kwargs)
        finally:
            self.is_busy = False
        for table, values in self.registry.tables(target).items():
            old = before.get(table, [])
            if all(map(is_, old, values)):  # the usual case, which stays quick in long tables
                added = values[len(old) :]
            else:
                known = set(map(id, old))
                added = [value for value in values if id(value) not in known]
            call.items += [(table, value) for value in added]
            if added and len(old) == len(values) == 1:
                self.covered[table, id(old[0])] = table, old[0]
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copied or pickled owner needs no rewire


def registrations_of(value: object) -> Registrations | None:
    """Return the registrations of an owner, or None for any other value."""
    from rewire._model import raw

    attributes = raw.own_dict(value)
    known = attributes.get(ATTRIBUTE)
    return known if type(known) is Registrations and vars(known.owner) is attributes else None
