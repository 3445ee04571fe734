"""Which call put what into the tables of an app, a blueprint or a router: its owner."""

from __future__ import annotations

from abc import ABC, abstractmethod
from operator import is_
from weakref import ref

from rewire._integrations.web.origins import next_serial

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Sequence
    from typing import Any

    from rewire._integrations.interface import Edit
    from rewire._integrations.web.origins import Site

    Table = tuple[Any, ...]  # names a list; each key of a mapping counts as a list of one
    Item = tuple[Table, Any]

ATTRIBUTE = "_rewire_ledger"


class Kind(ABC):
    """What one class of owner keeps, and how to change that unseen."""

    copies_children = False
    """Whether it takes a copy of the tables of an owner that is registered on it."""
    is_served = True
    """Whether requests read its tables, so that a draft is installed only at the commit."""
    is_renewable = True
    """Whether its constructor may run again unasked, because a value that it read has changed."""

    @abstractmethod
    def tables(self, owner: Any) -> dict[Table, Sequence[Any]]: ...

    @abstractmethod
    def fill(self, draft: Any, items: list[Item]) -> None:
        """Give a shallow copy of an owner new tables, which hold just these items."""

    @abstractmethod
    def install(self, edit: Edit, owner: Any, draft: Any) -> None: ...

    def draft(self, owner: Any, items: list[Item]) -> Any:
        draft = object.__new__(type(owner))
        vars(draft).update(vars(owner))
        Ledger(draft, self).is_busy = True
        self.fill(draft, items)
        return draft

    def outdated(self, edit: Edit, entries: list[Entry]) -> Iterable[Entry]:
        """The calls that would now give something else, though their arguments are the same."""
        return ()

    def parts(self, owner: Any) -> list[Any]:
        """The owners that its constructor has made for it."""
        return []

    def inherit(self, old: Any, new: Any) -> None:
        """The constructor has run again. Carry over the state that the program gave the old."""
        for name, value in vars(old).items():
            vars(new).setdefault(name, value)


class Entry:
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


class Ledger:
    """It lives in its owner's `__dict__`, so that both are collected together."""

    def __init__(self, owner: Any, kind: Kind) -> None:
        self.owner = owner
        self.kind = kind
        self.serial = -1  # of its owner's construction, if that was seen
        self.site: Site | None = None
        self.entries: list[Entry] = []
        self.covered: dict[tuple[Table, int], Item] = {}  # what later items have overwritten
        self.predecessors: list[ref[Any]] = []  # they share the owner's `__dict__`
        self.is_busy = False
        vars(owner)[ATTRIBUTE] = self

    def perform(self, entry: Entry, target: Any) -> Any:
        """Make a call on the owner or a draft of it, and see what that adds to the tables."""
        before = {table: list(values) for table, values in self.kind.tables(target).items()}
        self.is_busy = True
        try:
            result = entry.method(target, *entry.args, **entry.kwargs)
        finally:
            self.is_busy = False
        for table, values in self.kind.tables(target).items():
            old = before.get(table, [])
            if all(map(is_, old, values)):  # by far the most common, and quick with many routes
                added = values[len(old) :]
            else:
                known = set(map(id, old))
                added = [value for value in values if id(value) not in known]
            entry.items += [(table, value) for value in added]
            if added and len(old) == len(values) == 1:
                self.covered[table, id(old[0])] = table, old[0]
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copied or pickled owner needs no rewire


def ledger_of(value: object) -> Ledger | None:
    from rewire._model import raw

    attributes = raw.own_dict(value)
    ledger = attributes.get(ATTRIBUTE)
    return ledger if type(ledger) is Ledger and vars(ledger.owner) is attributes else None
