"""Reading the program's objects without running any of its code."""

import datetime
import re
import sys
from collections.abc import Callable
from functools import partial
from types import GetSetDescriptorType, MemberDescriptorType, ModuleType, WrapperDescriptorType
from typing import Any, TypeGuard, TypeVar

T = TypeVar("T")

MISSING: Any = type("Missing", (), {"__repr__": lambda self: "MISSING"})()

_is_subclass = type.__subclasscheck__

_SCALARS = {
    id(kind)
    for kind in (
        *(type(None), type(...), bool, int, float, complex, str, bytes, range, re.Pattern),
        *(datetime.date, datetime.time, datetime.datetime, datetime.timedelta, datetime.timezone),
    )
}
# Named and not imported: a program that holds one has imported its module.
_SCALARS_BY_MODULE = {"pathlib": "PurePath", "decimal": "Decimal", "fractions": "Fraction"}


def is_a(value: object, kind: type[T]) -> TypeGuard[T]:
    """Answer `isinstance` without looking at `__class__`, which proxies answer with code."""
    return _is_subclass(kind, type(value))


def is_exactly(value: object, *kinds: type) -> bool:
    """Answer `type(value) in kinds` without asking the metaclass for `==`."""
    own = type(value)
    for kind in kinds:  # noqa: SIM110  # asked of every object, so it spares a generator
        if own is kind:
            return True
    return False


def is_container(value: object) -> bool:
    return is_exactly(value, dict, list, set)


class_dict: Callable[[type], dict[str, Any]] = type.__dict__["__dict__"].__get__
mro: Callable[[type], tuple[type, ...]] = type.__dict__["__mro__"].__get__


def name_of(cls: type) -> str:
    return type.__dict__["__name__"].__get__(cls)  # type: ignore[no-any-return]


def qualified_name(cls: type) -> str:
    return type.__dict__["__qualname__"].__get__(cls)  # type: ignore[no-any-return]


def class_attribute(cls: type, name: str) -> Any:
    for base in mro(cls):
        if name in (attributes := class_dict(base)):
            return attributes[name]
    return MISSING


def class_setters(cls: type) -> tuple[Any, Any]:
    """Return the `__setattr__` and `__delattr__` of the nearest metaclass that is written in C."""
    tables = map(class_dict, mro(type(cls)))
    hooks = (
        table[name] for table in tables for name in ("__setattr__", "__delattr__") if name in table
    )
    if all(type(hook) is WrapperDescriptorType for hook in hooks):
        return setattr, delattr  # C code may have filled the slot without listing a method
    for metaclass in mro(type(cls)):
        table = class_dict(metaclass)
        store = table.get("__setattr__")
        if type(store) is WrapperDescriptorType and store.__objclass__ is metaclass:
            return store, table["__delattr__"]
    return type.__setattr__, type.__delattr__


def store_in_class(cls: type, name: str, value: object) -> None:
    """Set or, with MISSING, delete an attribute, past any Python code of the metaclass."""
    store, delete = class_setters(cls)
    if value is not MISSING:
        store(cls, name, value)
    elif name in class_dict(cls):
        delete(cls, name)


def own_dict(value: object) -> dict[str, Any]:
    """Return an object's attributes, or an empty dict of no consequence if it has none."""
    if is_a(value, type):
        return class_dict(value)
    return _dict_through(class_attribute(type(value), "__dict__"), value)


def dict_reader(cls: type) -> Callable[[object], dict[str, Any]]:
    """Return `own_dict` for many instances of one class, which is no metaclass."""
    return partial(_dict_through, class_attribute(cls, "__dict__"))


def _dict_through(descriptor: Any, value: object) -> dict[str, Any]:
    if type(descriptor) is GetSetDescriptorType or type(descriptor) is MemberDescriptorType:
        try:
            attributes = descriptor.__get__(value)
        except (AttributeError, TypeError):
            return {}
        if type(attributes) is dict:
            return attributes
    return {}


def cell_value(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return MISSING


def is_module(value: object) -> bool:
    return is_a(value, ModuleType)


def is_logger(value: object) -> bool:
    """Tell whether it is a logger, which the logging module keeps whoever else holds it."""
    kind = own_dict(sys.modules.get("logging")).get("Logger")
    return kind is not None and is_a(value, kind)


def _is_scalar(value: object) -> bool:
    if id(type(value)) in _SCALARS:
        return True
    home = class_dict(type(value)).get("__module__")
    if type(home) is not str or (module := home.partition(".")[0]) not in _SCALARS_BY_MODULE:
        return False
    kind = own_dict(sys.modules.get(module)).get(_SCALARS_BY_MODULE[module])
    return kind is not None and is_a(value, kind)


def is_plain(value: Any) -> bool:
    """Tell whether it is immutable data, which holds no state that making it anew could lose."""
    if is_a(value, tuple):
        return all(map(is_plain, tuple.__iter__(value)))
    if type(value) is frozenset:
        return all(map(is_plain, value))
    return _is_scalar(value)


def same_data(a: Any, b: Any, *, containers: bool = False) -> bool:
    """Tell whether two values are one object or equal plain data, or containers of such."""
    kind = type(a)
    if a is b or kind is not type(b):
        return a is b
    if kind is tuple or (containers and kind is list):
        pairs = zip(a, b, strict=False)
        return len(a) == len(b) and all(same_data(x, y, containers=containers) for x, y in pairs)
    if containers and kind is dict:
        return len(a) == len(b) and same_data(list(a.items()), list(b.items()), containers=True)
    if kind is frozenset or (containers and kind is set):
        if not all(map(_is_scalar, (*a, *b))):
            return set(map(id, a)) == set(map(id, b))
        return sorted(map(repr, a)) == sorted(map(repr, b))
    if kind is str or kind is bytes or kind is int or kind is re.Pattern:
        return bool(a == b)
    return _is_scalar(a) and repr(a) == repr(b)  # == would confuse 0.0 with -0.0


def step_into(value: Any, part: Any) -> Any:
    """Read an attribute, or an item given as a 1-tuple. MISSING unless raw dicts tell it."""
    if type(part) is tuple:
        if is_exactly(value, dict, list, tuple):
            try:
                return value[part[0]]
            except (LookupError, TypeError):
                pass
        return MISSING
    if is_a(value, type):
        return class_attribute(value, part)
    return own_dict(value).get(part, MISSING)


def resolve(value: Any, rest: tuple[Any, ...]) -> Any:
    """Follow a path of attributes and items."""
    for part in rest:
        value = step_into(value, part)
    return value
