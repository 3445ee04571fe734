"""Defines the adapters through which a plugin edits the classes that its library builds."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from rewire._apply.classes.adapters.dataclass import Dataclass
from rewire._apply.classes.adapters.records import is_generated
from rewire._apply.classes.fields import serving
from rewire._extension.class_edit import ClassEdit
from rewire._extension.edit import Edit

_STANDARD = Dataclass()


class ClassAdapter:
    """Applies edits to the classes that a library builds from their bodies.

    Most metaclasses need none. One whose results cannot be compared, such as compiled validators,
    does: the adapter has it make a draft, and gives the live class what it derived. The first
    adapter that claims a class gets its edits. The defaults treat it as a plain class.

    An error in a draft or in `update_dependents` rejects the batch as the user's. One in `claims`
    is logged and means no. Any other fails the batch as "internal".

    Attributes:
        packages: The library's top-level packages. The log does not warn about their class hooks,
            and their compiled code may run when rewire tries a statement on the side.
        initializers: The methods besides `__init__` that the library calls to set up an instance.
        subclass_hooks: The methods besides `__init_subclass__` that it calls for a new subclass.
        field_tables: The class attributes through which a hook of the user's can read all fields.
        takes_keywords: Whether `apply` sees to the keywords of the class statement.
    """

    packages: tuple[str, ...] = ()
    initializers: tuple[str, ...] = ()
    subclass_hooks: tuple[str, ...] = ()
    field_tables: tuple[str, ...] = ()
    takes_keywords = False

    def claims(self, cls: type) -> bool:
        """Tell whether the class is one of the library's."""
        raise NotImplementedError

    def declared(self, cls: type) -> dict[str, Any]:
        """Return what the body had bound, for names that the library has replaced or removed."""
        return {}

    def consumed(self, cls: type) -> Collection[str]:
        """Name the attributes for which that cannot be told. Their statements run again."""
        return ()

    def apply(self, change: ClassEdit) -> None:
        """Bring the class in line with its body, whose changed statements have run."""
        change.store_changes()

    def inherit(self, change: ClassEdit, subclass: type) -> None:
        """Update a claimed class that descends from the edited one. Bases come first."""

    def update_dependents(self, edit: Edit, classes: Sequence[type]) -> Collection[type]:
        """Follow a change to classes of any kind, and return the others that changed with them."""
        return ()

    def update_instances(self, change: ClassEdit) -> None:
        """Give old instances the attributes that a constructor has begun to assign.

        By default each is computed when it is first read.
        """
        serving.serve_old_instances(change._inner)


class DataclassAdapter(ClassAdapter):
    """Describes classes for which a decorator generates methods from declared fields.

    rewire applies the decorator to a draft, and the live class takes what it generated, so `apply`
    and `inherit` are not called. It also sees to slots and old instances. `claims`, `is_decorator`
    and `recorded_decorator` are required, and the other defaults are those of `dataclasses`.

    Attributes:
        tables: The names of the generated attributes that are not functions.
    """

    tables: tuple[str, ...] = _STANDARD.tables

    def is_decorator(self, callee: object) -> bool:
        """Tell whether this decorator makes a class one of the library's. An error means no."""
        raise NotImplementedError

    def is_declaration(self, value: object) -> bool:
        """Tell whether the decorator takes this value out of the body, as it does a `field()`."""
        return _STANDARD.is_declaration(value)

    def is_generated(self, name: str, value: object) -> bool:
        """Tell whether the decorator has made this attribute."""
        return is_generated(name, value, self.tables, self.packages)

    def declared(self, cls: type) -> dict[str, Any]:
        return _STANDARD.declared(cls)

    def fields(self, cls: type) -> dict[str, Any]:
        """Return the fields that instances hold, inherited ones included."""
        return _STANDARD.fields(cls)

    def default(self, field: Any) -> Callable[[Any], Any] | None:
        """Return what computes a field's first value for an instance, or None if it has none."""
        return _STANDARD.initial(field)

    def recorded_body(self, cls: type) -> dict[str, Any]:
        """Make the declarations of the class's own fields again, from what the library kept."""
        return _STANDARD.recorded_body(cls)

    def recorded_decorator(self, cls: type) -> Callable[[type], type] | None:
        """Return the decorator with the options that the class was made with, if they are known."""
        raise NotImplementedError
