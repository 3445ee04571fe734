"""The interface of the adapters for classes that a library builds from their bodies."""

from collections.abc import Callable, Collection
from typing import Any

from rewire._apply.classes.edit import ClassEdit, Conventions
from rewire._apply.classes.fields import backfill
from rewire._apply.journal.transaction import Transaction


class ClassAdapter:
    """Applies edits to a plain class. Any method of a subclass may raise Refusal."""

    conventions = Conventions()
    takes_keywords = False  # whether `apply` sees to the keywords of the class statement
    # Methods that run as the class is made, so that even an edit of their bodies needs `apply`.
    called_by_the_library: tuple[str, ...] = ()

    def claims(self, cls: type) -> bool:
        return True

    def is_decorator(self, callee: object) -> bool:
        """Whether this decorator makes a class one of this kind. `apply` then stands in for it."""
        return False

    def chooses_bases(self, metaclass: object) -> bool:
        """Whether this metaclass builds a class with other bases than the statement names."""
        return False

    def fits(self, cls: type, bases: tuple[type, ...]) -> bool:
        """False if with these bases the class has to be made anew."""
        return True

    def declared(self, cls: type) -> dict[str, Any]:
        """What the body had bound, for names that the library has since replaced or removed."""
        return {}

    def consumed(self, cls: type) -> Collection[str]:
        """Names for which that cannot be told. Their statements run again."""
        return ()

    def reader(self, cls: type, names: Collection[str]) -> Callable[[str, Any], Any]:
        """Told each name and value that the body binds, it gives what later statements read."""
        return lambda name, value: value

    def apply(self, edit: ClassEdit) -> None:
        """Bring the class in line with its body, whose changed statements have run."""
        edit.store_changes()

    def withdraw(self, edit: ClassEdit) -> None:
        """The class has lost its decorator: take away what that gave it."""

    def inherit(self, edit: ClassEdit, subclass: type) -> None:
        """A class of this kind has the edited one among its ancestors. Bases come first."""

    def update_dependents(self, edit: ClassEdit, changed: list[type]) -> None:
        """These classes, of whatever kind, have changed shape."""

    def serve_old_instances(self, edit: ClassEdit) -> None:
        """Give them the attributes in `edit.recipes`, or say why not."""
        backfill.serve_old_instances(edit)

    def counterparts(self, transaction: Transaction, cls: type, donor: type) -> list[Any]:
        """`cls` is about to get the attributes of `donor`, which a later run of its statement
        has made. Pair the objects in the donor with those in `cls` that are to replace them."""
        return []

    def adopted(self, transaction: Transaction, cls: type) -> None:
        """It has got them."""
