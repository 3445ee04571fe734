"""Throwaway classes, which let a library work out what an edited body means."""

import gc
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any

from rewire._apply.classes import hooks, stores
from rewire._apply.classes.edit import ClassEdit, Conventions
from rewire._apply.classes.fields import late
from rewire._model import hierarchy, raw


@contextmanager
def drafting(edit: ClassEdit, cls: type, conventions: Conventions) -> Iterator[None]:
    """Namesakes of `cls` that are made meanwhile fire no hook, and leave no trace in its bases."""
    bases = cls.__bases__
    known: list[type] = type.__subclasses__(bases[0])
    try:
        muted = hooks.muted(hooks.ancestors_of(bases), conventions)
        with edit.running(), edit.transaction.signatures.shown(), muted:
            yield
    finally:
        subclasses: list[type] = type.__subclasses__(bases[0])
        for each in subclasses:
            if raw.name_of(each).rstrip() == raw.name_of(cls) and not any(
                each is other for other in known
            ):
                if not bury(each):
                    edit.journal.at_end(gc.collect)


def identity_of(cls: type) -> dict[str, Any]:
    """What a class statement puts into the namespace besides the body."""
    attributes = raw.class_dict(cls)
    names = ("__module__", "__orig_bases__", "__type_params__")
    return {name: attributes[name] for name in names if name in attributes} | {
        "__qualname__": raw.qualified_name(cls)
    }


def without_descriptors(body: dict[str, Any]) -> dict[str, Any]:
    """Those that belong to the live class must not be told that the draft is their owner."""
    return {
        name: property() if raw.class_attribute(type(v), "__set_name__") is not raw.MISSING else v
        for name, v in body.items()
    }


def quiet(metaclass: type, library_metaclass: Any) -> Any:
    """A metaclass that fits the same bases, and does only the library's part of the work."""
    if metaclass is library_metaclass:
        return metaclass
    names = ("__new__", "__init__", "__setattr__")
    attributes = {name: raw.class_attribute(library_metaclass, name) for name in names}
    attributes["__new__"] = staticmethod(library_metaclass.__new__)
    return type(metaclass.__name__, (metaclass,), attributes)


def repoint(values: Iterable[object], draft: type, cls: type) -> None:
    """Generated methods know their class through a cell."""
    for value in values:
        for function in (value, getattr(value, "__annotate__", None)):
            for cell in (type(function) is FunctionType and function.__closure__) or ():
                if raw.cell_value(cell) is draft:
                    cell.cell_contents = cls


def bury(cls: type) -> bool:
    """Take a class out of its bases' `__subclasses__()`. False if only a collection can."""
    stores.write(cls, {"__module__": hierarchy.GONE})
    bases = cls.__bases__
    if bases != (object,):
        try:
            set_bases(cls, (stand_in(cls.__base__ or object, hierarchy.GONE),))
        except TypeError:  # 3.11 finds no layout equal to some
            return hooks.package_of(cls.__base__ or object) == "builtins"
    return True


def set_bases(cls: type, bases: tuple[type, ...]) -> None:
    type.__dict__["__bases__"].__set__(cls, bases)


def stand_in(base: type, name: str) -> type:
    """An unrelated class whose instances are laid out alike, as CPython demands of a new base."""
    while (parent := base.__base__) is not None and _layout(parent) == _layout(base):
        base = parent
    if parent is None or hooks.package_of(base) == "builtins":
        return type(name, (base,), {"__slots__": ()})
    layout = {
        "__slots__": real_slots(base),
        "__module__": name if name == hierarchy.GONE else "rewire",
    }
    with hooks.muted(raw.mro(parent)):
        sibling: type = type.__new__(quiet(type(parent), type), name, (parent,), layout)
    return sibling


def real_slots(cls: type) -> tuple[str, ...]:
    """What the class adds to its instances' memory, which an edited `__slots__` no longer says."""
    return tuple(
        name
        for name, value in raw.class_dict(cls).items()
        if is_layout(cls, value.real if raw.is_a(value, late.Slot) else value)
    )


def is_layout(cls: type, value: object) -> bool:
    """Whether CPython made this attribute for the slots or the dict of the class's instances."""
    if type(value) is MemberDescriptorType or type(value) is GetSetDescriptorType:
        return value.__objclass__ is cls
    return False


def _layout(cls: type) -> tuple[int, ...]:
    return cls.__basicsize__, cls.__itemsize__, cls.__dictoffset__, cls.__weakrefoffset__
