"""Stores into live classes: in one step, past their metaclasses, and with a way back."""

import abc
import gc
import operator
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import compress, repeat, starmap
from types import FunctionType
from typing import Any

from rewire._apply.journal.journal import Journal
from rewire._apply.journal.transaction import Transaction
from rewire._diff.members import MemberDiff
from rewire._model import hierarchy, raw
from rewire._runtime.atomic import Call


def at_once(calls: Iterable[Call]) -> None:
    """Make calls with no other thread running between them, provided that all are of C code."""
    deque(starmap(operator.call, list(calls)), maxlen=0)


def protect(journal: Journal, cls: type) -> None:
    """Have a rollback put all its attributes back, whoever changes them from here on."""
    journal.on_rollback(_restore, cls, tuple(raw.class_dict(cls).items()))


def store(journal: Journal, cls: type, values: Mapping[str, object]) -> None:
    """Set class attributes until a rollback. MISSING deletes one."""
    if values:
        protect(journal, cls)
        write(cls, values)


def store_through_metaclass(journal: Journal, cls: type, name: str, value: object) -> None:
    """Set an attribute so that a metaclass hears of it, and can drop what it has cached."""
    protect(journal, cls)
    with suppress(Exception):  # it may forbid the store
        delattr(cls, name) if value is raw.MISSING else setattr(cls, name, value)
    write(cls, {name: value})


def remove_after_commit(transaction: Transaction, cls: type, name: str) -> None:
    """Delete an attribute once old code is done with it, unless it is set again meanwhile."""
    doomed = raw.class_dict(cls).get(name, raw.MISSING)

    def remove() -> None:
        if raw.class_dict(cls).get(name) is doomed and not transaction.values.is_spared(cls, name):
            write(cls, {name: raw.MISSING})

    transaction.journal.after_commit(remove)
    transaction.edits.lingering.append((cls, name, doomed))


@contextmanager
def without_deleted_attributes(transaction: Transaction, cls: type) -> Iterator[None]:
    """Hide from the block what a class's ancestors only keep for old code."""
    hidden = [
        (base, name, value)
        for base, name, value in transaction.edits.lingering
        if base is not cls and hierarchy.derives_from(cls, base)
        if raw.class_dict(base).get(name, raw.MISSING) is value
    ]
    try:
        for base, name, _ in hidden:
            write(base, {name: raw.MISSING})
        yield
    finally:
        for base, name, value in hidden:
            write(base, {name: value})


def write(cls: type, values: Mapping[str, object]) -> None:
    attributes = raw.class_dict(cls)
    calls: list[Call] = []
    assign, delete = raw.class_setters(cls)
    for name, value in values.items():
        if value is raw.MISSING and name in attributes:
            value = _in_place_of(cls, name)
        if value is not attributes.get(name, raw.MISSING):
            deleting = value is raw.MISSING
            calls.append((delete, cls, name) if deleting else (assign, cls, name, value))
    at_once(calls)


def put_in_order(cls: type, names: Iterable[str]) -> None:
    """List some attributes together and in this order, as hooks that read `vars(cls)` see it."""
    (attributes,) = gc.get_referents(raw.class_dict(cls))
    held = list(attributes)
    wanted = dict.fromkeys(name for name in names if name in attributes)
    if [name for name in held if name in wanted] != list(wanted):
        first = min(map(held.index, wanted))
        moved = [*wanted, *(name for name in held[first:] if name not in wanted)]
        # In C, so no thread misses one. The values stay the same, so the type's cache holds.
        deque(map(attributes.__setitem__, moved, map(attributes.pop, moved)), maxlen=0)


def _restore(cls: type, items: tuple[tuple[str, object], ...]) -> None:
    write(cls, dict.fromkeys(raw.class_dict(cls), raw.MISSING) | dict(items))
    put_in_order(cls, (name for name, _ in items))


def _in_place_of(cls: type, name: str) -> object:
    """Return what stands for an attribute that CPython cannot delete, or not cleanly."""
    if name == "__type_params__" and sys.version_info >= (3, 12):
        return ()
    if name != "__new__" or inherited(cls, name) is not object.__new__:
        return raw.MISSING

    # A class that has ever had a `__new__` hands its arguments to object's, which rejects them.
    def __new__(subclass: type, *args: object, **kwargs: object) -> object:
        return object.__new__(subclass)

    if type(initialiser := raw.class_attribute(cls, "__init__")) is FunctionType:
        vars(__new__)["__wrapped__"] = initialiser  # for inspect.signature
    return staticmethod(__new__)


def inherited(cls: type, name: str) -> Any:
    tables = map(raw.class_dict, raw.mro(cls)[1:])
    return next((table[name] for table in tables if name in table), raw.MISSING)


def abstract_classes() -> list[Any]:
    classes = hierarchy.classes_under(object)
    found = compress(classes, map(type.__subclasscheck__, repeat(abc.ABCMeta), map(type, classes)))
    return [cls for cls in found if "_abc_impl" in raw.class_dict(cls)]


def is_obsolete(transaction: Transaction, cls: type) -> bool:
    """Tell whether a class is deleted from its module, or a decorator made another of it."""
    module, name = raw.class_dict(cls).get("__module__"), raw.qualified_name(cls)
    if type(module) is not str or not name.isidentifier():
        return False
    namespace = raw.own_dict(sys.modules.get(module))
    return namespace.get(name) is not cls or transaction.values.is_removed(namespace, name)


def diff_of(transaction: Transaction, cls: type) -> MemberDiff | None:
    """Return what the batch does to a class's statement, if its file is in the batch."""
    module = raw.class_dict(cls).get("__module__")
    plans = (p for each, p in transaction.edits.plans.items() if raw.same_data(each.name, module))
    return next((plan.members.get(raw.qualified_name(cls)) for plan in plans), None)


def annotations_of(cls: type) -> dict[str, Any]:
    """Return a class's own annotations. From 3.14 they may name what does not exist."""
    attributes = raw.class_dict(cls)
    hints = attributes.get("__annotations__", attributes.get("__annotations_cache__"))
    if sys.version_info >= (3, 14) and hints is None:
        from annotationlib import Format, call_annotate_function

        # `get_annotations` would go through the metaclass's `__getattribute__`.
        if callable(compute := type.__dict__["__annotate__"].__get__(cls)):
            hints = call_annotate_function(compute, Format.FORWARDREF, owner=cls)
    return dict(hints) if type(hints) is dict else {}


def library(module: str, name: str) -> Any:
    """Return a name from a module, or MISSING unless the program has imported that."""
    return raw.own_dict(sys.modules.get(module)).get(name, raw.MISSING)
