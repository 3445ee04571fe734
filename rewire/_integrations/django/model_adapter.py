"""Tells which attributes of a model Django maps."""

import inspect
from typing import Any

from rewire._integrations.libraries import derives_from
from rewire._integrations.orm import MappedClassAdapter


class DjangoModel(MappedClassAdapter):
    """Guards the fields, relations and managers of a model."""

    library = "Django"
    packages = ("django",)

    def __init__(self, base: type) -> None:
        self._base = base

    def claims(self, cls: type) -> bool:
        return derives_from(cls, self._base)

    def maps(self, cls: Any, name: str) -> bool:
        options = cls._meta
        parts = (*options.fields, *options.many_to_many, *options.private_fields, *options.managers)
        return any(part.name == name for part in parts)

    def would_map(self, cls: type, value: object, hint: object) -> bool:
        return inspect.getattr_static(type(value), "contribute_to_class", None) is not None
