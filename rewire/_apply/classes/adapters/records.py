"""Applies edits to classes for which a decorator generates methods from declared fields."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from types import FunctionType
from typing import Any

from rewire._apply.classes import drafts, slots, stores
from rewire._apply.classes.adapters.base import ClassAdapter
from rewire._apply.classes.edit import ClassEdit
from rewire._apply.classes.fields import instances, late, serving
from rewire._model import raw
from rewire._model.notes import Code

_OF_ANY_CLASS = {
    *("__module__", "__annotations__", "__annotations_cache__", "__annotate_func__"),
    *("__orig_bases__", "__type_params__", "__parameters__", "__abstractmethods__", "_abc_impl"),
    *("__doc__", "_is_protocol", "__subclasshook__", "__getattr__"),
}

Initial = Callable[[Any], Any]  # computes a field's first value for an instance


class Record(ClassAdapter, ABC):
    """Applies the decorator to a draft, and gives the live class what that generated."""

    tables: tuple[str, ...] = ()  # the generated attributes that are not functions

    @abstractmethod
    def fields(self, cls: type) -> dict[str, Any]:
        """Return the fields that instances hold, inherited ones included."""

    @abstractmethod
    def initial(self, field: Any) -> Initial | None:
        """Return what computes a field's first value, or None if it has no default."""

    @abstractmethod
    def is_declaration(self, value: object) -> bool: ...

    @abstractmethod
    def recorded_body(self, cls: type) -> dict[str, Any]:
        """Make the declarations of the class's own fields again, from what the library kept."""

    @abstractmethod
    def recorded_decorator(self, cls: type) -> Any:
        """Return the decorator with the options that the class was made with, or None."""

    def declarations(self, edit: ClassEdit) -> dict[str, Any]:
        return edit.body

    def is_generated(self, name: str, value: object) -> bool:
        return is_generated(name, value, self.tables, self.conventions.packages)

    def apply(self, edit: ClassEdit) -> None:
        cls, body = edit.cls, self.declarations(edit)
        consumed = {
            name
            for name, value in edit.changed.items()
            if self.is_declaration(value)
            or (late.is_slot(raw.class_dict(cls).get(name)) and name in edit.hints)
            or (late.is_slot(raw.class_dict(cls).get(name)) and value is raw.MISSING)
            or (not late.has_dict(cls) and name in edit.hints and self._is_field(edit, name))
            or (not late.has_dict(cls) and type(value) is functools.cached_property)
        }
        edit.store_changes(but={*consumed, "__hash__"} - ({"__hash__"} & body.keys()))
        decorator = edit.decorator or self.recorded_decorator(cls)
        recipes = self._rebuild(edit, cls, decorator, body, edit.hints)
        for name in consumed:
            edit.announce(name)
            if type(value := edit.changed[name]) is functools.cached_property:
                recipes[name] = _recipe(name, value.func)
                stores.store(edit.journal, cls, {name: late.Slot(name, None)})
        edit.recipes = recipes | edit.recipes

    def inherit(self, edit: ClassEdit, subclass: type) -> None:
        attributes = {name: late.class_value(v) for name, v in raw.class_dict(subclass).items()}
        body = {
            name: value
            for name, value in attributes.items()
            if not (self.is_generated(name, value) or late.is_slot(value))
            and not (name in _OF_ANY_CLASS or drafts.is_layout(subclass, value))
        }
        body.pop("__slots__", None)
        body |= self.recorded_body(subclass)
        decorator, hints = self.recorded_decorator(subclass), stores.annotations_of(subclass)
        recipes = self._rebuild(edit, subclass, decorator, body, hints)
        # The edited class serves the others, or has said why it cannot.
        own = {n: r for n, r in recipes.items() if late.is_slot(raw.class_dict(subclass).get(n))}
        serving.install(edit, subclass, {n: r for n, r in own.items() if not isinstance(r, str)})

    def withdraw(self, edit: ClassEdit) -> None:
        cls = edit.cls
        values = dict.fromkeys(self._generated(cls, edit.body), raw.MISSING)
        values |= {n: v for n, v in edit.body.items() if n in self.fields(cls)}
        edit.store(
            {n: v for n, v in values.items() if not late.is_slot(raw.class_dict(cls).get(n))}
        )
        if not late.has_dict(cls):
            edit.note(Code.SLOTS_DIFFER, _KEEPS_SLOTS, "restart the program to be rid of them")

    def _is_field(self, edit: ClassEdit, name: str) -> bool:
        return "ClassVar" not in str(edit.hints.get(name))

    def _generated(self, cls: type, body: dict[str, Any]) -> list[str]:
        attributes = raw.class_dict(cls).items()
        return [
            name
            for name, value in attributes
            if name not in body and name not in _OF_ANY_CLASS and self.is_generated(name, value)
        ]

    def _rebuild(
        self,
        edit: ClassEdit,
        cls: type,
        decorator: Any,
        body: dict[str, Any],
        hints: dict[str, Any],
    ) -> dict[str, late.Recipe | str]:
        """Generate the methods again, and return recipes for fields that old instances may lack."""
        if decorator is None:
            reason = f"`{raw.qualified_name(cls)}` keeps its old fields: its options are not known"
            edit.note(Code.OLD_CLASS, reason, "upgrade the library, or restart the program")
            return {}
        old_fields = self.fields(cls) if self.claims(cls) else None
        declared = {name: value for name, value in body.items() if self.is_declaration(value)}
        namespace = drafts.without_descriptors(body) | declared | drafts.identity_of(cls)
        # A descriptor tells a field's default when it is read from the class.
        namespace |= {
            n: _Default(cls, v) for n, v in body.items() if n in hints and _is_descriptor(v)
        }
        namespace["__annotations__"] = dict(hints)
        with drafts.drafting(edit, cls, self.conventions):
            metaclass = drafts.bare_metaclass(type(cls), type)
            draft = decorator(metaclass(cls.__name__, cls.__bases__, namespace))
            made = dict(raw.class_dict(draft))
            fields = self.fields(draft)
        values = dict.fromkeys(self._generated(cls, body), raw.MISSING)
        for name, value in made.items():
            if name in fields or name in declared:
                continue
            if name not in _OF_ANY_CLASS and not drafts.is_layout(draft, value):
                if value is not namespace.get(name, raw.MISSING) or name in values:
                    values[name] = value
        drafts.redirect_cells(values.values(), draft, cls)
        values |= self._defaults(edit, cls, made, body, [*fields, *declared], old_fields)
        doc = raw.class_dict(cls).get("__doc__")
        if doc is None or (type(doc) is str and doc.startswith(cls.__name__ + "(")):
            values["__doc__"] = made["__doc__"]
        self._make_room(edit, cls, values, made, fields)
        if cls is edit.cls and old_fields is not None:
            self._note_new_hashes(edit, values, old_fields, fields)
        shown = {n: late.keeping_recipe(raw.class_dict(cls).get(n), v) for n, v in values.items()}
        for name in (old_fields or {}).keys() - fields.keys() - body.keys() - edit.assigned:
            if type(raw.class_dict(cls).get(name)) is late.LateAttribute:
                shown[name] = raw.MISSING
        stores.store(edit.journal, cls, shown)
        if cls is edit.cls and old_fields is not None:
            self._carry_defaults(edit, old_fields, fields)
        return self._recipes(edit, cls, old_fields, fields)

    def _carry_defaults(self, edit: ClassEdit, old: dict[str, Any], new: dict[str, Any]) -> None:
        """Give each edited default to the instances that still hold the old one."""
        for name in old.keys() & new.keys() & edit.changed.keys():
            before, after = self.initial(old[name]), self.initial(new[name])
            if before and after:
                instances.carry_default(edit.transaction, edit.cls, name, before, after)

    def _defaults(
        self,
        edit: ClassEdit,
        cls: type,
        made: dict[str, Any],
        body: dict[str, Any],
        names: list[str],
        old_fields: dict[str, Any] | None,
    ) -> dict[str, object]:
        """Return what the decorator leaves in the class under the names of changed fields."""
        if cls is not edit.cls:
            return {}
        return {
            name: raw.MISSING if late.is_slot(made.get(name)) else made.get(name, raw.MISSING)
            for name in names
            if (name in edit.changed or old_fields is None)
            and not late.is_slot(raw.class_dict(cls).get(name))
            and not _is_descriptor(body.get(name))
            and (late.has_dict(cls) or not self._is_field(edit, name))
        }

    def _make_room(
        self,
        edit: ClassEdit,
        cls: type,
        values: dict[str, object],
        made: dict[str, Any],
        fields: dict[str, Any],
    ) -> None:
        had_slots = "__slots__" in raw.class_dict(cls)
        if cls is edit.cls and "__slots__" in made and not had_slots:
            slots.note_kept_dict(edit, cls)
        elif cls is edit.cls and had_slots and "__slots__" not in made and not late.has_dict(cls):
            edit.note(Code.SLOTS_DIFFER, _KEEPS_SLOTS, "restart the program to be rid of them")
        if had_slots:
            slots.provide(edit, cls, [*slots.names_in(cls, values.get("__slots__", ())), *fields])

    def _recipes(
        self, edit: ClassEdit, cls: type, old: dict[str, Any] | None, new: dict[str, Any]
    ) -> dict[str, late.Recipe | str]:
        recipes: dict[str, late.Recipe | str] = {}
        for name, field in new.items():
            current = raw.class_dict(cls).get(name)
            is_new = name not in old if old is not None else name not in edit.formerly_assigned
            if is_new or raw.is_a(current, late.LateAttribute):
                if initial := self.initial(field):
                    if not _is_descriptor(late.class_value(current)) or late.is_slot(current):
                        recipes[name] = _recipe(name, initial)
                elif is_new and name not in edit.formerly_assigned:
                    recipes[name] = "it has no default"
        return recipes

    def _note_new_hashes(
        self, edit: ClassEdit, values: dict[str, object], old: dict[str, Any], new: dict[str, Any]
    ) -> None:
        hashes = (raw.class_dict(edit.cls).get("__hash__"), values.get("__hash__"))
        if list(old) != list(new) and all(type(each) is FunctionType for each in hashes):
            if not instances.are_keys(edit.transaction, edit.cls):
                return
            reason = "its hash covers other fields now, so sets and dicts miss the old instances"
            edit.note(
                Code.OLD_INSTANCES,
                reason,
                "build those that have them as keys anew, or restart the program",
            )


def is_generated(
    name: str, value: object, tables: Collection[str], packages: Collection[str]
) -> bool:
    """Tell whether a decorator from one of the packages has made a class attribute."""
    while (inner := raw.own_dict(value).get("__wrapped__")) is not None:
        value = inner
    if type(value) is not FunctionType:
        return name in tables or (name == "__hash__" and value is None)
    package = str(value.__globals__.get("__name__")).partition(".")[0]
    return value.__code__.co_filename.startswith("<") or package in packages


_KEEPS_SLOTS = "it keeps its slots, so its instances accept no attributes but the fields"


class _Default:
    """Gives a draft the default that a descriptor of the live class would tell."""

    def __init__(self, owner: type, descriptor: Any) -> None:
        self._owner, self._descriptor = owner, descriptor

    def __get__(self, instance: object, owner: type) -> Any:
        return type(self._descriptor).__get__(self._descriptor, None, self._owner)


def _is_descriptor(value: object) -> bool:
    return raw.class_attribute(type(value), "__get__") is not raw.MISSING


def _recipe(name: str, initial: Initial) -> late.Recipe:
    return late.Recipe(lambda instance: {name: initial(instance)})
