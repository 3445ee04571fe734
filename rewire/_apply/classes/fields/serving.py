"""Puts the recipes for new attributes into a class, and names the attributes that have none."""

import functools
from types import FunctionType
from typing import Any

from rewire._apply.classes import stores
from rewire._apply.classes.edit import ClassEdit
from rewire._apply.classes.fields import instances, late
from rewire._apply.classes.fields.backfill import constructors_of, readers_of
from rewire._apply.classes.fields.recipes import ADVICE
from rewire._model import raw
from rewire._model.errors import Refusal
from rewire._model.notes import Code


def serve_old_instances(edit: ClassEdit) -> None:
    """Give old instances the attributes in `edit.recipes`, or say why not."""
    _uninstall_dropped(edit)
    install(edit, edit.cls, edit.recipes)


def install(edit: ClassEdit, cls: type, recipes: dict[str, late.Recipe | str]) -> None:
    """Give the class a descriptor for each recipe, and say which attributes have none."""
    values: dict[str, object] = {}
    for name, recipe in recipes.items():
        own, found = raw.class_dict(cls).get(name, raw.MISSING), raw.class_attribute(cls, name)
        if cls is edit.cls and edit.changed.get(name) is raw.MISSING and not late.is_slot(own):
            own, found = raw.MISSING, stores.inherited(cls, name)  # it only awaits the commit
        if isinstance(recipe, str):
            reason = f"instances that were made before this edit lack it: {recipe}"
            if not (raw.is_a(own, late.LateAttribute) and own.recipe) and not _base_assigns(
                edit, name
            ):
                edit.journal.defer(_refuse_or_note, edit, cls, name, reason)
            continue
        recipe.initialisers = edit.conventions.initialisers
        if late.is_slot(found):
            values[name] = late.Slot(name, recipe, found)
        elif raw.class_attribute(type(found), "__set__") is not raw.MISSING:
            edit.journal.defer(_note_if_never_set, edit, cls, name)
        elif late.has_dict(cls) and type(own) is not FunctionType:
            values[name] = late.LateAttribute(name, recipe, late.class_value(own))
    optional = [
        name
        for name, value in values.items()
        if _is_optional(value) and (name not in raw.class_dict(cls) or name in edit.changed)
    ]
    if optional and not instances.exist(edit.transaction, cls):
        values = {n: v for n, v in values.items() if n not in optional or late.is_slot(v)}
    stores.store(edit.journal, cls, values)
    if any(map(_is_optional, values.values())):
        _tell_new_instances_apart(edit, cls)


def _note_if_never_set(edit: ClassEdit, cls: type, name: str) -> None:
    if instances.exist(edit.transaction, cls):
        reason = "instances that were made before this edit never had it set"
        edit.note(Code.MISSING_ATTRIBUTE, reason, ADVICE, name, edit.lines.get(name, 0))


def _refuse_or_note(edit: ClassEdit, cls: type, name: str, reason: str) -> None:
    """Refuse the batch if new code needs what a live instance cannot get. Otherwise name that."""
    if not instances.lack(edit.transaction, cls, name):
        return
    readers = [n for n in readers_of(edit, name) if n not in constructors_of(edit, edit.new)]
    if readers and raw.class_attribute(cls, name) is raw.MISSING:
        with edit.running():
            advice = "give it a default or a value in the class, or restart the program"
            label = f"{raw.qualified_name(cls)}.{name}"
            raise Refusal(f"`{readers[0]}` reads `{label}`, but {reason}", advice)
    edit.note(Code.MISSING_ATTRIBUTE, reason, ADVICE, name, edit.lines.get(name, 0))


def _base_assigns(edit: ClassEdit, name: str) -> bool:
    """Tell whether old instances seem to have the attribute from a base's constructor."""
    constructor = stores.inherited(edit.cls, "__init__")
    if edit.rebased or type(constructor) is not FunctionType:
        return False
    is_late = raw.is_a(stores.inherited(edit.cls, name), late.LateAttribute)
    return name in constructor.__code__.co_names and not is_late


def _uninstall_dropped(edit: ClassEdit) -> None:
    """Stop computing the attributes that the constructor no longer assigns."""
    lates = {n: v for n, v in raw.class_dict(edit.cls).items() if raw.is_a(v, late.LateAttribute)}
    if dropped := edit.formerly_assigned - edit.assigned:
        values = {
            name: late.Slot(name, None, value) if late.is_slot(value) else value.default
            for name, value in lates.items()
            if name in dropped and name not in edit.recipes and name not in edit.hints
        }
        stores.store(edit.journal, edit.cls, values)


def _is_optional(value: object) -> bool:
    return (
        raw.is_a(value, late.LateAttribute) and value.recipe is not None and value.recipe.optional
    )


def _tell_new_instances_apart(edit: ClassEdit, cls: type) -> None:
    """Wrap the constructor to mark new instances, which may rightly lack an attribute."""
    name = next((each for each in edit.conventions.initialisers if each in edit.names), None)
    constructor = raw.class_dict(cls).get(name or "")
    if not name or type(constructor) is not FunctionType or constructor.__globals__ is globals():
        return

    def noticing(self: object, /, *args: object, **kwargs: object) -> Any:
        for value in list(raw.class_dict(cls).values()):
            if _is_optional(value):
                value.recipe.served.set(self, True)
        return constructor(self, *args, **kwargs)

    functools.update_wrapper(noticing, constructor)
    stores.store(edit.journal, cls, {name: noticing})
