"""Adapters for classes that stand for a database's tables.

A column is never changed in place: the table would not have changed with it, and every query of
the running program would then fail.
"""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from typing import Any

from rewire._apply.classes.adapters.base import ClassAdapter
from rewire._apply.classes.edit import ClassEdit
from rewire._integrations.statements import subclasses
from rewire._model import raw
from rewire._model.errors import Refusal

_TABLE_OPTIONS = ("__tablename__", "__table__", "__table_args__", "__mapper_args__", "__abstract__")


class _Model(ClassAdapter, ABC):
    library: str

    @abstractmethod
    def maps(self, cls: type, name: str) -> bool:
        """Whether the library has read this attribute of the class."""

    @abstractmethod
    def would_map(self, cls: type, value: object, hint: object) -> bool: ...

    def apply(self, edit: ClassEdit) -> None:
        cls = edit.cls
        if edit.rebased:
            raise self._refusal(cls, "the bases changed")
        for name in {**edit.changed, **edit.scope.hints}:
            value, hint = edit.body.get(name, raw.MISSING), edit.hints.get(name)
            if self.maps(cls, name):
                is_gone = name not in edit.names and name not in edit.hints
                raise self._refusal(cls, f"`{name}` {'was removed' if is_gone else 'changed'}")
            if self.would_map(cls, value, hint):
                raise self._refusal(cls, f"`{name}` was added")
        super().apply(edit)

    def _refusal(self, cls: type, what: str) -> Refusal:
        return Refusal(
            f"{what} in the model `{cls.__name__}`, and {self.library} maps columns, fields and "
            "relations only as it makes the class",
            "migrate the database if need be, then restart the program",
        )


class DjangoModel(_Model):
    library = "Django"
    libraries = ("django",)

    def __init__(self, base: type) -> None:
        self._base = base

    def claims(self, cls: type) -> bool:
        return any(base is self._base for base in raw.mro(cls))

    def maps(self, cls: Any, name: str) -> bool:
        options = cls._meta
        parts = (*options.fields, *options.many_to_many, *options.private_fields, *options.managers)
        return any(part.name == name for part in parts)

    def would_map(self, cls: type, value: object, hint: object) -> bool:
        return raw.class_attribute(type(value), "contribute_to_class") is not raw.MISSING


class SQLAlchemyModel(_Model):
    library = "SQLAlchemy"
    libraries = ("sqlalchemy",)

    def claims(self, cls: type) -> bool:
        """A mixin counts too: its columns are copied into the models that inherit from it."""
        return bool(mappers_of(cls))

    def maps(self, cls: type, name: str) -> bool:
        return (
            name in _TABLE_OPTIONS
            or any(name in mapper.class_manager for mapper in mappers_of(cls))
            or self.would_map(cls, raw.class_dict(cls).get(name), None)
        )

    def would_map(self, cls: type, value: object, hint: object) -> bool:
        orm, schema = sys.modules["sqlalchemy.orm"], sys.modules["sqlalchemy.sql.schema"]
        names = ("MappedColumn", "MapperProperty", "declared_attr")
        kinds = (schema.Column, *(getattr(orm, name) for name in names if hasattr(orm, name)))
        has_fields = any(hasattr(cls, n) for n in ("__dataclass_fields__", "__pydantic_fields__"))
        text = "" if hint is None else str(hint)
        return (
            any(raw.is_a(value, kind) for kind in kinds)
            or "__sa_validators__" in raw.own_dict(value)
            or "__sa_reconstructor__" in raw.own_dict(value)
            or "Mapped[" in text
            or (has_fields and bool(text) and "ClassVar" not in text)
        )


def mappers_of(cls: type) -> list[Any]:
    """Its own, and those of its subclasses."""
    managers = (raw.class_dict(each).get("_sa_class_manager") for each in (cls, *subclasses(cls)))
    return [manager.mapper for manager in managers if manager is not None and manager.is_mapped]
