"""Applies edits to `NamedTuple` and `TypedDict`, whose metaclasses choose other bases."""

import ast
from types import FunctionType
from typing import Any

from rewire._apply.classes import drafts, stores
from rewire._apply.classes.adapters.base import ClassAdapter
from rewire._apply.classes.edit import ClassEdit
from rewire._apply.classes.references import instances_of
from rewire._model import hierarchy, raw
from rewire._model.errors import Refusal
from rewire._model.notes import Code

_OF_A_TUPLE = (
    *("__new__", "_fields", "_field_defaults", "_make", "_replace", "__replace__"),
    *("_asdict", "__repr__", "__match_args__", "__getnewargs__"),
)
_READ_ALL_ITEMS = ("_replace", "__replace__", "_asdict", "__repr__")
_OF_A_DICT = (
    *("__required_keys__", "__optional_keys__", "__readonly_keys__", "__mutable_keys__"),
    *("__total__", "__orig_bases__", "__closed__", "__extra_items__"),
)


def _is_named(metaclass: object, name: str) -> bool:
    modules = ("typing", "typing_extensions")
    return any(metaclass is stores.library(module, name) for module in modules)


class NamedTuple(ClassAdapter):
    """Changes the fields of a named tuple. Old ones cannot grow, so they read new defaults."""

    def claims(self, cls: type) -> bool:
        return hierarchy.derives_from(cls, tuple) and "_field_defaults" in raw.class_dict(cls)

    def chooses_bases(self, metaclass: object) -> bool:
        return _is_named(metaclass, "NamedTupleMeta") or _is_named(metaclass, "_NamedTupleMeta")

    def fits(self, cls: type, bases: tuple[type, ...]) -> bool:
        return False  # unless the metaclass is the one that chooses them

    def declared(self, cls: type) -> dict[str, Any]:
        attributes = raw.class_dict(cls)
        return {n: attributes["_field_defaults"].get(n, raw.MISSING) for n in attributes["_fields"]}

    def apply(self, edit: ClassEdit) -> None:
        cls, old, new = edit.cls, raw.class_dict(edit.cls)["_fields"], tuple(edit.hints)
        defaults = {name: edit.body[name] for name in new if name in edit.body}
        namespace = drafts.identity_of(cls) | defaults | {"__annotations__": dict(edit.hints)}
        header = edit.header
        with drafts.drafting(edit, cls, self.conventions):
            draft = header.metaclass(cls.__name__, header.bases, namespace)
            made, hints = dict(raw.class_dict(draft)), stores.annotations_of(draft)
        values = {name: edit.body.get(name, raw.MISSING) for name in old}
        values |= {name: made[name] for name in new}
        values |= {n: made[n] for n in _OF_A_TUPLE if n in made and n not in edit.body}
        if old != new and ast.get_docstring(edit.new) is None:  # then it lists the fields
            values["__doc__"] = made["__doc__"]
        if type(shown := raw.class_dict(cls).get("__repr__")) is FunctionType:
            if shown.__module__ != "collections" and "__repr__" not in edit.old_names:
                values.pop("__repr__", None)  # a decorator has given it one
        getters = [raw.class_dict(cls)[name] for name in old]
        if old != new or any(type(getter) is property for getter in getters):
            if lengths := {tuple.__len__(each) for each in instances_of(edit.transaction, cls)}:
                self._check(edit, old, new, defaults, lengths)
                values |= _for_short_tuples(values, new, defaults, min(lengths))
        edit.store_changes(but={*old, *new})
        if edit.hints_changed:
            stores.store(edit.journal, cls, {"__annotations__": hints})
        edit.store(values)

    def _check(
        self,
        edit: ClassEdit,
        old: tuple[str, ...],
        new: tuple[str, ...],
        defaults: dict[str, Any],
        lengths: set[int],
    ) -> None:
        live = f"`{edit.new.name}` has live instances, and a tuple"
        kept = old[: max(lengths)]
        if len(new) < len(kept) or any(n in new and new.index(n) != i for i, n in enumerate(kept)):
            raise Refusal(f"{live}'s items cannot be removed or moved")
        if bare := [name for name in new[min(lengths) :] if name not in defaults]:
            advice = "give the field a default, or restart the program"
            raise Refusal(f"{live} cannot grow to hold `{bare[0]}`", advice)
        if len(new) > len(old):
            reason = (
                "old instances read the new fields' defaults by name, "
                "but unpack and compare as the shorter tuples that they are"
            )
            edit.note(
                Code.OLD_INSTANCES,
                reason,
                "call `_replace()` on one for a full copy, or restart the program",
            )


def _for_short_tuples(
    values: dict[str, Any], fields: tuple[str, ...], defaults: dict[str, Any], shortest: int
) -> dict[str, object]:
    def padded(items: tuple[Any, ...]) -> Any:
        rest = [defaults[name] for name in fields[tuple.__len__(items) :]]
        return tuple.__new__(type(items), (*tuple.__iter__(items), *rest)) if rest else items

    def padding(method: Any) -> Any:
        return lambda self, /, **keywords: method(padded(self), **keywords)

    getters = {name: property(padding(values[name].__get__)) for name in fields[shortest:]}
    methods = (name for name in _READ_ALL_ITEMS if type(values.get(name)) is FunctionType)
    return {**getters, **{name: padding(values[name]) for name in methods if getters}}


class TypedDict(ClassAdapter):
    """Changes the keys of a typed dict. Its subclasses follow as other derived values do."""

    takes_keywords = True

    def claims(self, cls: type) -> bool:
        return self.chooses_bases(type(cls))

    def chooses_bases(self, metaclass: object) -> bool:
        return _is_named(metaclass, "_TypedDictMeta")

    def fits(self, cls: type, bases: tuple[type, ...]) -> bool:
        return False  # unless the metaclass is the one that chooses them

    def apply(self, edit: ClassEdit) -> None:
        cls, header = edit.cls, edit.header
        hints = {name: edit.hints[name] for name in edit.scope.annotated() if name in edit.hints}
        namespace = drafts.identity_of(cls) | header.attributes | {"__annotations__": hints}
        with drafts.drafting(edit, cls, self.conventions):
            draft = header.metaclass(cls.__name__, header.bases, namespace, **header.keywords)
            made = raw.class_dict(draft)
            values = {name: made[name] for name in _OF_A_DICT if name in made}
            values["__annotations__"] = stores.annotations_of(draft)
        edit.store_changes(but={"__annotations__"})
        edit.store(values)
        edit.announce_contents()
