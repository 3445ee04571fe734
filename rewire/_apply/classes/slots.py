"""Applies changes of `__slots__`, and finds room for new fields of a class that has them."""

import ast
from collections.abc import Iterable
from typing import Any

from rewire._apply.classes import drafts, replace, stores
from rewire._apply.classes.edit import ClassEdit
from rewire._apply.classes.fields import late
from rewire._apply.journal.transaction import Transaction
from rewire._diff.names import mangled
from rewire._diff.steps import BodyPlan
from rewire._model import hierarchy, raw
from rewire._model.errors import Refusal
from rewire._model.notes import Code

_SPECIAL = ("__dict__", "__weakref__")


def names_in(cls: type, declared: Any) -> list[str]:
    if declared is raw.MISSING:
        return []
    return [mangled(n, cls.__name__) for n in ([declared] if type(declared) is str else declared)]


def with_special_slots(transaction: Transaction, cls: type, body: BodyPlan) -> type:
    """Return the class, or a replacement if instances are to gain a dict or weak references."""
    if "__slots__" not in body.old_binders:
        return cls
    declarations = body.new_binders.get("__slots__", [])
    nodes = (node for step in declarations if step.changed for node in ast.walk(step.node))
    named = {node.value for node in nodes if isinstance(node, ast.Constant)}
    present = {"__dict__": late.has_dict(cls), "__weakref__": bool(cls.__weakrefoffset__)}
    lacking = tuple(name for name in _SPECIAL if name in named and not present[name])
    if not lacking and (declarations or late.has_dict(cls)):
        return cls
    copy = replace.copy_of(cls, type(cls), cls.__bases__, slots=bool(declarations), more=lacking)
    transaction.journal.on_rollback(drafts.detach, copy)
    replace.replace(transaction, cls, copy)
    return copy


def follow(edit: ClassEdit) -> None:
    """Apply an edit of the `__slots__` in the class's body."""
    cls, declared = edit.cls, edit.changed["__slots__"]
    names = names_in(cls, declared)
    if "__dict__" in names and not late.has_dict(cls):
        raise Refusal(f"the instances of `{cls.__name__}` have no room for a `__dict__`")
    if "__weakref__" in names and not cls.__weakrefoffset__:
        raise Refusal(f"the instances of `{cls.__name__}` have no room for a `__weakref__`")
    if clashes := [name for name in names if name in edit.body]:
        with edit.running():
            raise ValueError(f"{clashes[0]!r} in __slots__ conflicts with class variable")
    if declared is not raw.MISSING and "__slots__" not in edit.before:
        note_kept_dict(edit, cls)
    provide(edit, cls, names)


def note_kept_dict(edit: ClassEdit, cls: type) -> None:
    if "__dict__" in raw.class_dict(cls):
        reason = "it has slots now, but its instances keep a `__dict__` and accept any attribute"
        edit.note(Code.SLOTS_DIFFER, reason, "restart the program to enforce the slots")


def provide(edit: ClassEdit, cls: type, names: Iterable[str]) -> None:
    """Add the slots that are lacking. A dropped one keeps its values, in case it comes back."""
    lacking = [
        name
        for name in names
        if name not in _SPECIAL and not late.is_slot(raw.class_attribute(cls, name))
    ]
    if not late.has_dict(cls):
        stores.store(edit.journal, cls, {name: late.Slot(name, None) for name in lacking})
    for each in (cls, *hierarchy.descendants(cls)):
        # pickle's list, which has to account for all of an instance's memory.
        slotted = [b for b in raw.mro(each) if b is cls or "__slots__" in raw.class_dict(b)]
        held = [n for base in slotted for n, v in raw.class_dict(base).items() if late.is_slot(v)]
        if len(slotted) == len(raw.mro(each)) - 1 and not late.has_dict(cls):
            room = (each.__basicsize__ - object.__basicsize__) // tuple.__itemsize__
            held += ["<unused>"] * (room - len(held))  # a slot whose name has gone to a method
        stores.store(edit.journal, each, {"__slotnames__": held})
