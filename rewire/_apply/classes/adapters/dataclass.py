"""Applies edits to dataclasses."""

import ast
import copy
import dataclasses
import inspect
from typing import Any

from rewire._apply.classes import stores
from rewire._apply.classes.adapters.records import Initial, Record
from rewire._apply.classes.edit import ClassEdit, Conventions
from rewire._apply.classes.fields import late
from rewire._model import hierarchy, raw

_FIELDS = "__dataclass_fields__"


class Dataclass(Record):
    """Describes the fields of a class that `dataclasses.dataclass` has made."""

    conventions = Conventions(packages=("dataclasses",))
    tables: tuple[str, ...] = (_FIELDS, "__dataclass_params__", "__match_args__")

    @property
    def can_be_merged(self) -> bool:
        return type(self) is Dataclass

    def claims(self, cls: type) -> bool:
        return _FIELDS in raw.class_dict(cls)

    def is_decorator(self, callee: object) -> bool:
        return callee is not raw.MISSING and callee is _library("dataclass")

    def is_declaration(self, value: object) -> bool:
        return _is_field(value)

    def fields(self, cls: type) -> dict[str, Any]:
        return {field.name: field for field in _library("fields")(cls)}

    def initial(self, field: Any) -> Initial | None:
        if field.default_factory is not _library("MISSING"):
            return lambda _: field.default_factory()
        return None if field.default is _library("MISSING") else lambda _: field.default

    def declared(self, cls: type) -> dict[str, Any]:
        """Return the fields, or just the default of a plain one, which later lines may read."""
        return {
            name: field.default if _is_plain(field) else field
            for name, field in self.recorded_body(cls).items()
            if not _is_plain(field) or field.default is not _library("MISSING")
        }

    def recorded_body(self, cls: type) -> dict[str, Any]:
        attributes, hints = raw.class_dict(cls), stores.annotations_of(cls)
        return {
            name: copy.copy(field)
            for name, field in attributes[_FIELDS].items()
            if name in hints
            and field._field_type is not _library("_FIELD_CLASSVAR")
            and not _is_descriptor(attributes.get(name))
        }

    def declarations(self, edit: ClassEdit) -> dict[str, Any]:
        """Return the body, without the `kw_only` that kept fields have got from outside."""
        body = dict(edit.body)
        is_implied = any("KW_ONLY" in str(hint) for hint in edit.old_hints.values()) or any(
            "kw_only" in ast.unparse(node) for node in edit.old.decorator_list
        )
        for node in edit.new.body:
            if isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
                name = edit.scope.stored_name(node.target.id)
                field: Any = body.get(name)
                if name not in edit.changed and _is_field(field):
                    if "kw_only" not in ast.unparse(node) and (is_implied or not field.kw_only):
                        field.kw_only = _library("MISSING")
        return body

    def recorded_decorator(self, cls: type) -> Any:
        return _library("dataclass")(**self._options(cls))

    def _options(self, cls: type) -> dict[str, Any]:
        attributes = raw.class_dict(cls)
        recorded = attributes["__dataclass_params__"]
        # Before 3.12 these two are not recorded.
        options = {"slots": "__slots__" in attributes, "match_args": "__match_args__" in attributes}
        names = inspect.signature(dataclasses.dataclass).parameters
        return options | {
            name: getattr(recorded, name) for name in names if hasattr(recorded, name)
        }


def _library(name: str) -> Any:
    return stores.library("dataclasses", name)


def _is_field(value: object) -> bool:
    return hierarchy.derives_from(type(value), _library("Field"))


def _is_descriptor(value: object) -> bool:
    value = late.class_value(value)
    return (
        not late.is_slot(value) and raw.class_attribute(type(value), "__set__") is not raw.MISSING
    )


def _is_plain(field: Any) -> bool:
    if type(field) is not _library("Field"):
        return False
    options = field.init, field.repr, field.compare, field.hash, field.kw_only
    return (
        options == (True, True, True, None, False)
        and field.default_factory is _library("MISSING")
        and not field.metadata
    )
