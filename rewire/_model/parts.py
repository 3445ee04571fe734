"""Takes the program's objects apart without running any of their code."""

import functools
import operator
import sys
import threading
from collections import OrderedDict, defaultdict, deque
from gc import get_referents
from itertools import chain
from types import (
    BuiltinFunctionType,
    CellType,
    FunctionType,
    GenericAlias,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    SimpleNamespace,
    UnionType,
)
from typing import Any
from weakref import ref

from rewire._model import raw

_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8
_flags_of = type.__dict__["__flags__"].__get__
CONTAINERS: tuple[Any, ...] = (dict, list, set, deque)
# C types whose whole state is what the collector sees in them, or which have none to speak of.
_TRANSPARENT: tuple[Any, ...] = (
    *(object, SimpleNamespace, tuple, frozenset, OrderedDict, defaultdict, *CONTAINERS),
    *(MethodType, staticmethod, classmethod, property, functools.partial, MappingProxyType),
    *(CellType, GenericAlias, UnionType, slice, operator.attrgetter, operator.itemgetter),
    *(type(threading.Lock()), type(threading.RLock()), threading.local),
    *(type({}.keys()), type({}.values()), type({}.items())),
)
_TRANSPARENT_IDS = frozenset(map(id, _TRANSPARENT))
_FUNCTION_FIELDS = ("__name__", "__qualname__", "__doc__", "__defaults__", "__kwdefaults__")
if sys.version_info < (3, 14):  # from then on, to read them is to run code
    _FUNCTION_FIELDS += ("__annotations__",)  # type: ignore[assignment]


def native_base(cls: type) -> type:
    """Return the first class in the MRO that is written in C."""
    for base in raw.mro(cls):
        flags = _flags_of(base)
        new = raw.class_dict(base).get("__new__")
        has_own_constructor = type(new) is BuiltinFunctionType and new.__self__ is base
        if not flags & _HEAP_TYPE or flags & _IMMUTABLE_TYPE or has_own_constructor:
            if raw.class_dict(base).get("__module__") != "typing":  # `Generic` adds nothing
                return base
    return object


def is_transparent(value: object) -> bool:
    """Tell whether `fields` and `items` show all that there is to an object."""
    base = native_base(type(value))
    return id(base) in _TRANSPARENT_IDS or raw.is_a(value, BaseException) or base is ref


def container_kind(value: object) -> Any:
    """Return the mutable builtin container that it is an instance of, or None."""
    for kind in CONTAINERS:
        if raw.is_a(value, kind):
            return kind
    return None


def items(value: Any) -> list[Any]:
    """Return what an object holds besides its fields. A mapping gives keys and values by turns."""
    if raw.is_a(value, dict):
        pairs = OrderedDict.items(value) if raw.is_a(value, OrderedDict) else dict.items(value)
        return list(chain.from_iterable(list(pairs)))
    for kind in (list, tuple, set, frozenset, deque):
        if raw.is_a(value, kind):
            return list(kind.__iter__(value))  # type: ignore[arg-type]
    if raw.is_a(value, ref):
        return [ref.__call__(value)]
    if raw.is_a(value, BaseException):
        return list(BaseException.__dict__["args"].__get__(value))
    if native_base(type(value)) in (object, SimpleNamespace) or type(value) is FunctionType:
        return []
    own = [type(value), attributes := raw.own_dict(value), *attributes.values()]
    return [part for part in get_referents(value) if not any(part is each for each in own)]


def fields(value: Any) -> dict[str, Any]:
    """Return an object's attributes and slots, and a function's cells under `<their names>`."""
    found = dict(raw.own_dict(value))
    if type(value) is FunctionType:
        found |= {name: getattr(value, name) for name in _FUNCTION_FIELDS}
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        found |= {f"<{name}>": raw.cell_value(cell) for name, cell in cells}
    elif not raw.is_a(value, type):
        for name, slot in _slots(type(value)).items():
            try:
                found[name] = slot.__get__(value)
            except AttributeError:
                continue
    return found


def set_field(value: Any, name: str, part: object) -> None:
    """Store what `fields` would return. MISSING deletes it."""
    if type(value) is FunctionType and name.startswith("<"):
        cell = (value.__closure__ or ())[value.__code__.co_freevars.index(name[1:-1])]
        if part is raw.MISSING:
            del cell.cell_contents
        else:
            cell.cell_contents = part
    elif type(value) is FunctionType and name in (*_FUNCTION_FIELDS, "__code__"):
        setattr(value, name, part)
    elif slot := _slots(type(value)).get(name):
        slot.__delete__(value) if part is raw.MISSING else slot.__set__(value, part)
    elif part is raw.MISSING:
        raw.own_dict(value).pop(name, None)
    else:
        raw.own_dict(value)[name] = part


def get_field(value: Any, name: str) -> Any:
    return value.__code__ if name == "__code__" else fields(value).get(name, raw.MISSING)


def refill(container: Any, contents: list[Any]) -> None:
    """Make a container hold just these items, given as `items` gives them."""
    kind = OrderedDict if raw.is_a(container, OrderedDict) else container_kind(container)
    if kind is list:
        list.__setitem__(container, slice(None), contents)
        return
    is_mapping = raw.is_a(container, dict)
    new = dict(zip(contents[::2], contents[1::2], strict=True)) if is_mapping else contents
    fill = deque.extend if kind is deque else kind.update
    deque(
        map(
            operator.call,
            (functools.partial(kind.clear, container), functools.partial(fill, container, new)),
        ),
        0,
    )


def _slots(cls: type) -> dict[str, Any]:
    return {
        name: slot
        for base in raw.mro(cls)
        if "__slots__" in (attributes := raw.class_dict(base))
        for name, slot in attributes.items()
        if type(slot) is MemberDescriptorType
    }
