"""Tells which attributes of a class SQLAlchemy maps."""

import sys
from typing import Any

from rewire._integrations.libraries import derives_from
from rewire._integrations.orm import MappedClassAdapter
from rewire.extension import raw_attributes, subclasses

_TABLE_OPTIONS = ("__tablename__", "__table__", "__table_args__", "__mapper_args__", "__abstract__")


class SQLAlchemyModel(MappedClassAdapter):
    """Guards the columns, relations and table options of a mapped class."""

    library = "SQLAlchemy"
    packages = ("sqlalchemy",)

    def claims(self, cls: type) -> bool:
        """Claim mapped classes, and the mixins whose columns are copied into them."""
        return bool(_mappers_of(cls))

    def maps(self, cls: type, name: str) -> bool:
        return (
            name in _TABLE_OPTIONS
            or any(name in mapper.class_manager for mapper in _mappers_of(cls))
            or self.would_map(cls, raw_attributes(cls).get(name), None)
        )

    def would_map(self, cls: type, value: object, hint: object) -> bool:
        orm, schema = sys.modules["sqlalchemy.orm"], sys.modules["sqlalchemy.sql.schema"]
        names = ("MappedColumn", "MapperProperty", "declared_attr")
        mapped = (schema.Column, *(getattr(orm, name) for name in names if hasattr(orm, name)))
        has_fields = any(hasattr(cls, n) for n in ("__dataclass_fields__", "__pydantic_fields__"))
        text = "" if hint is None else str(hint)
        return (
            any(derives_from(type(value), each) for each in mapped)
            or "__sa_validators__" in raw_attributes(value)
            or "__sa_reconstructor__" in raw_attributes(value)
            or "Mapped[" in text
            or (has_fields and bool(text) and "ClassVar" not in text)
        )


def _mappers_of(cls: type) -> list[Any]:
    """Return the mappers of a class and of its subclasses."""
    managers = (raw_attributes(each).get("_sa_class_manager") for each in (cls, *subclasses(cls)))
    return [manager.mapper for manager in managers if manager is not None and manager.is_mapped]
