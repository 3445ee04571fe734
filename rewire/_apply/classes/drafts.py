"""Makes throwaway classes, which let a library work out what an edited body means."""

import gc
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any

from rewire._apply.classes import hooks, stores
from rewire._apply.classes.edit import ClassEdit, Conventions
from rewire._apply.classes.fields import late
from rewire._model import hierarchy, raw
from rewire._model.libraries import package_of


@contextmanager
def drafting(edit: ClassEdit, cls: type, conventions: Conventions) -> Iterator[None]:
    """Keep the namesakes of `cls` that the block makes from its bases and their hooks."""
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
                if not detach(each):
                    edit.journal.at_end(gc.collect)


def identity_of(cls: type) -> dict[str, Any]:
    """Return what a class statement puts into the namespace besides the body."""
    attributes = raw.class_dict(cls)
    names = ("__module__", "__orig_bases__", "__type_params__")
    return {name: attributes[name] for name in names if name in attributes} | {
        "__qualname__": raw.qualified_name(cls)
    }


def without_descriptors(body: dict[str, Any]) -> dict[str, Any]:
    """Mask the live class's descriptors, which must not hear that a draft is their owner."""
    return {
        name: property() if raw.class_attribute(type(v), "__set_name__") is not raw.MISSING else v
        for name, v in body.items()
    }


def bare_metaclass(metaclass: type, library_metaclass: Any) -> Any:
    """Return a metaclass that fits the same bases, and does only the library's work."""
    if metaclass is library_metaclass:
        return metaclass
    names = ("__new__", "__init__", "__setattr__")
    attributes = {name: raw.class_attribute(library_metaclass, name) for name in names}
    attributes["__new__"] = staticmethod(library_metaclass.__new__)
    return type(metaclass.__name__, (metaclass,), attributes)


def redirect_cells(values: Iterable[object], draft: type, cls: type) -> None:
    """Point the cells through which generated methods know their class at the live one."""
    for value in values:
        for function in (value, getattr(value, "__annotate__", None)):
            if type(function) is not FunctionType:
                continue
            for cell in function.__closure__ or ():
                if raw.cell_value(cell) is draft:
                    cell.cell_contents = cls


def detach(cls: type) -> bool:
    """Take a class out of its bases' `__subclasses__()`. False if only a collection can."""
    stores.write(cls, {"__module__": hierarchy.GONE})
    bases = cls.__bases__
    if bases != (object,):
        try:
            set_bases(cls, (layout_twin(cls.__base__ or object, hierarchy.GONE),))
        except TypeError:  # 3.11 finds no layout equal to some
            return package_of(cls.__base__ or object) == "builtins"
    return True


def set_bases(cls: type, bases: tuple[type, ...]) -> None:
    type.__dict__["__bases__"].__set__(cls, bases)


def layout_twin(base: type, name: str) -> type:
    """Make an unrelated class with the same layout, as CPython demands of a new base."""
    while (parent := base.__base__) is not None and _layout(parent) == _layout(base):
        base = parent
    if parent is None or package_of(base) == "builtins":
        return type(name, (base,), {"__slots__": ()})
    layout = {
        "__slots__": real_slots(base),
        "__module__": name if name == hierarchy.GONE else "rewire",
    }
    with hooks.muted(raw.mro(parent)):
        sibling: type = type.__new__(bare_metaclass(type(parent), type), name, (parent,), layout)
    return sibling


def real_slots(cls: type) -> tuple[str, ...]:
    """Name what a class adds to its instances' memory, whatever `__slots__` says by now."""
    return tuple(
        name
        for name, value in raw.class_dict(cls).items()
        if is_layout(cls, value.real if raw.is_a(value, late.Slot) else value)
    )


def is_layout(cls: type, value: object) -> bool:
    """Tell whether CPython made this attribute for the slots or the dict of the instances."""
    if type(value) is MemberDescriptorType or type(value) is GetSetDescriptorType:
        return value.__objclass__ is cls
    return False


def _layout(cls: type) -> tuple[int, ...]:
    return cls.__basicsize__, cls.__itemsize__, cls.__dictoffset__, cls.__weakrefoffset__
