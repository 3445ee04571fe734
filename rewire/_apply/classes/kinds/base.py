"""The interface of the adapters for classes that a library builds from their bodies."""

from collections.abc import Collection
from typing import Any

from rewire._apply.classes.edit import ClassEdit
from rewire._apply.transaction import Transaction


class Kind:
    """As it stands, the adapter for a plain class. Any method may raise Refusal.

    A participant's `kinds` are asked before the built-in ones, and the first to claim a class
    gets its edits. Edits to the bodies of methods need no adapter and reach none.
    """

    # Modules whose metaclasses and `__init_subclass__` hooks this adapter answers for. The log
    # warns about any other hook that may have read an attribute that has now changed.
    libraries: tuple[str, ...] = ()
    takes_keywords = False  # whether `apply` sees to the keywords of the class statement

    def claims(self, cls: type) -> bool:
        return True

    def is_decorator(self, callee: object) -> bool:
        """Whether this decorator makes a class one of this kind. `apply` then stands in for it."""
        return False

    def chooses_bases(self, metaclass: object) -> bool:
        """Whether this metaclass builds a class with other bases than the statement names."""
        return False

    def declared(self, cls: type) -> dict[str, Any]:
        """What the body had bound, for names that the library has since replaced or removed."""
        return {}

    def spent(self, cls: type) -> Collection[str]:
        """Names for which that cannot be told. Their statements run again."""
        return ()

    def apply(self, edit: ClassEdit) -> None:
        """Bring the class in line with its body, whose changed statements have run."""
        edit.store_changes()

    def withdraw(self, edit: ClassEdit) -> None:
        """The class has lost its decorator: take away what that gave it."""

    def inherit(self, edit: ClassEdit, subclass: type) -> None:
        """A class of this kind has the edited one among its ancestors. Bases come first."""

    def adopted(self, transaction: Transaction, cls: type, donor: type) -> None:
        """`cls` has been given the attributes of `donor`, a later run of its class statement."""

    def react(self, transaction: Transaction, changed: list[type]) -> None:
        """These classes, of whatever kind, have changed shape."""
