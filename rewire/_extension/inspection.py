"""Reads the program's objects for a plugin. Importing this loads nothing that a reload needs."""

from __future__ import annotations

import sys
from contextlib import suppress
from importlib.machinery import SourceFileLoader
from types import FunctionType

from rewire._bytecode import shapes
from rewire._loading import registry
from rewire._loading.hook import WatchedLoader
from rewire._model import hierarchy, raw

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Mapping
    from typing import Any

MISSING: Any = raw.MISSING
"""Stands for a name or attribute that is not there."""


def raw_attributes(value: object) -> Mapping[str, Any]:
    """Return an object's own attributes, if it has any, without running code of its class."""
    return raw.own_dict(value)


def annotations_of(cls: type) -> dict[str, Any]:
    """Return a class's own annotations, even where they name what does not exist yet."""
    from rewire._apply.classes import stores

    return stores.annotations_of(cls)


def is_plain_data(value: object) -> bool:
    """Tell whether a value is immutable data, such as a number, a path or a tuple of strings."""
    return raw.is_plain(value)


def is_watched(module: object) -> bool:
    """Tell whether a module follows the saves of its file. Any other value gives False."""
    if not raw.is_module(module):
        return False
    namespace = raw.own_dict(module)
    return any(each.namespace is namespace for each in registry.modules())


def subclasses(cls: type) -> list[type]:
    """Return the subclasses at any depth, each after its bases, and without drafts."""
    return hierarchy.descendants(cls)


def plain_function(function: FunctionType) -> FunctionType:
    """Return a watched function's newest version as the compiler made it, or any other as it is.

    The result is a copy that needs nothing of rewire's. A deleted one raises NoSuchMethodError.
    """
    if not shapes.label(function.__code__):
        return function
    from rewire._extension.plain import plain_copy

    return plain_copy(function)


def portable_reduction(value: object, reduce: Callable[[Any], Any]) -> Any:
    """Reduce an object for pickling by value, so that it loads in a process without rewire.

    `reduce` is the pickler's own `reducer_override`.
    """
    if type(value).__module__ == "rewire._runtime.dispatcher":  # a flag in a module's namespace
        return type(None), ()
    if type(value) is WatchedLoader:
        return SourceFileLoader, (value.name, value.path)
    late = sys.modules.get("rewire._apply.classes.fields.late")  # only a reload imports it
    if late:
        _compute_late_attributes(value, late)
    reduced = reduce(value)
    if late and reduced is not NotImplemented and issubclass(type(value), type):
        return _without_late_descriptors(reduced, late)
    if reduced is NotImplemented or type(value) is not FunctionType:
        return reduced
    if not shapes.label(value.__code__) or not _was_edited(value.__code__.co_filename):
        return reduced  # as it was imported, it runs anywhere
    return reduce(plain_function(value))


def _compute_late_attributes(instance: object, late: Any) -> None:
    """Compute the attributes that it was made too early to have, since the receiver cannot."""
    for cls in type(instance).__mro__:
        for name in [
            name for name, value in vars(cls).items() if type(value) is late.LateAttribute
        ]:
            with suppress(Exception):  # then it lacks the attribute here too
                getattr(instance, name)


def _without_late_descriptors(reduced: Any, late: Any) -> Any:
    match reduced:
        case (make, arguments, (dict(attributes), *state), *rest):
            plain = {name: late.class_value(value) for name, value in attributes.items()}
            kept = {name: value for name, value in plain.items() if value is not raw.MISSING}
            return make, arguments, (kept, *state), *rest
    return reduced


def _was_edited(filename: str) -> bool:
    return any(module.history and module.filename == filename for module in registry.modules())
