"""Defines the adapter through which a plugin describes the tables of its library."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from typing import Any

    from rewire._extension.edit import Edit

    Table = tuple[Any, ...]
    Item = tuple[Table, Any]


class Registry:
    """Says what one class of owner keeps in its tables, and how to change that unseen.

    An owner is an object such as an app or a router. rewire records which statement registered each
    item. After an edit it makes the calls that a fresh start would make, on a draft of the owner,
    and has that installed. That holds inside a factory function too, and a rejected batch leaves
    the owner as it was. `tables`, `fill` and `install` are required. Give it to `Host.record`.

    Attributes:
        copies_children: Whether an owner copies the tables of another that is registered on it.
        installs_at_commit: False if `install` changes the owner at once, as it may where no other
            thread reads it.
        is_renewable: Whether the constructor may run again because a value that it read changed.
    """

    copies_children = False
    installs_at_commit = True
    is_renewable = True

    def tables(self, owner: Any) -> Mapping[Table, Sequence[Any]]:
        """Return the owner's tables, each under a tuple that names it.

        Give each key of a mapping as a list of one.
        """
        raise NotImplementedError

    def fill(self, draft: Any, items: Sequence[Item]) -> None:
        """Give a shallow copy of an owner new tables, which hold these `(table, value)` pairs."""
        raise NotImplementedError

    def install(self, edit: Edit, owner: Any, draft: Any) -> None:
        """Give the owner the draft's tables, as with `edit.store`."""
        raise NotImplementedError

    def draft(self, owner: Any, items: Sequence[Item]) -> Any:
        """Return a copy of the owner that holds these items, for new calls to be made on."""
        draft = object.__new__(type(owner))
        vars(draft).update(vars(owner))
        self.fill(draft, items)
        return draft

    def prepare(self, edit: Edit) -> None:
        """Act once in a batch, after its statements and before any table is built."""

    def is_outdated(self, edit: Edit, arguments: Sequence[Any], items: Sequence[Item]) -> bool:
        """Tell whether a call would now register something else, with the same arguments.

        One whose argument is replaced or renamed is made again in any case.
        """
        return False

    def parts(self, owner: Any) -> Sequence[Any]:
        """Return the other owners that the constructor has made for this one."""
        return ()

    def inherit(self, old: Any, new: Any) -> None:
        """Carry the program's state over to an owner whose constructor has run again.

        The old object then shares the new one's `__dict__`.
        """
        for name, value in vars(old).items():
            vars(new).setdefault(name, value)
