"""Defines the adapter, which applies edits to one kind of class."""

from collections.abc import Callable, Collection
from typing import Any

from rewire._apply.classes.edit import ClassEdit, Conventions
from rewire._apply.classes.fields import serving
from rewire._apply.journal.transaction import Transaction


class ClassAdapter:
    """Applies edits to a plain class. Any method of a subclass may raise Refusal."""

    conventions = Conventions()
    takes_keywords = False  # whether `apply` sees to the keywords of the class statement
    # Methods that run as the class is made, so that even an edit of their bodies needs `apply`.
    called_by_the_library: tuple[str, ...] = ()

    @property
    def can_be_merged(self) -> bool:
        """Whether the statement may run on the side, to see what other hooks make of it."""
        return type(self) is ClassAdapter

    def claims(self, cls: type) -> bool:
        return True

    def is_decorator(self, callee: object) -> bool:
        """Tell whether this decorator makes such a class. `apply` then stands in for it."""
        return False

    def chooses_bases(self, metaclass: object) -> bool:
        """Tell whether this metaclass builds a class with other bases than the statement names."""
        return False

    def fits(self, cls: type, bases: tuple[type, ...]) -> bool:
        """Tell whether the class can take these bases, or else has to be made anew."""
        return True

    def declared(self, cls: type) -> dict[str, Any]:
        """Return what the body had bound, for names that the library has replaced or removed."""
        return {}

    def consumed(self, cls: type) -> Collection[str]:
        """Name the attributes for which that cannot be told. Their statements run again."""
        return ()

    def reader(self, cls: type, names: Collection[str]) -> Callable[[str, Any], Any]:
        """Return a function of a name and its bound value, giving what later statements read."""
        return lambda name, value: value

    def apply(self, edit: ClassEdit) -> None:
        """Bring the class in line with its body, whose changed statements have run."""
        edit.store_changes()

    def withdraw(self, edit: ClassEdit) -> None:
        """Take away what the decorator gave the class, now that it is gone."""

    def inherit(self, edit: ClassEdit, subclass: type) -> None:
        """Update a claimed class that descends from the edited one. Bases come first."""

    def update_dependents(self, edit: ClassEdit, changed: list[type]) -> None:
        """Follow a change in the shape of these classes, whichever adapter has claimed them."""

    def serve_old_instances(self, edit: ClassEdit) -> None:
        """Give old instances the attributes in `edit.recipes`, or say why not."""
        serving.serve_old_instances(edit)

    def counterparts(self, transaction: Transaction, cls: type, donor: type) -> list[Any]:
        """Pair objects in `donor`, whose attributes `cls` is to get, with their older selves."""
        return []

    def adopted(self, transaction: Transaction, cls: type) -> None:
        """Finish a class that has got the attributes of a later run of its statement."""
