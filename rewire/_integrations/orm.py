"""Refuses edits of what a class maps to a database's table.

A column is never changed in place: the table would not have changed with it, and every query of
the running program would then fail.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NoReturn

from rewire.extension import MISSING, ClassAdapter, ClassEdit


class MappedClassAdapter(ClassAdapter, ABC):
    """Applies an edit of a model as that of a plain class, unless it touches what is mapped."""

    library: str

    @abstractmethod
    def maps(self, cls: type, name: str) -> bool:
        """Tell whether the library has read this attribute of the class."""

    @abstractmethod
    def would_map(self, cls: type, value: object, hint: object) -> bool:
        """Tell whether the library would read an attribute with this value and annotation."""

    def apply(self, change: ClassEdit) -> None:
        if change.header_changed:
            self._refuse(change, "the bases changed")
        for name in change.changed:
            if self.maps(change.cls, name):
                is_gone = name not in change.body and name not in change.annotations
                self._refuse(change, f"`{name}` {'was removed' if is_gone else 'changed'}")
            value = change.body.get(name, MISSING)
            if self.would_map(change.cls, value, change.annotations.get(name)):
                self._refuse(change, f"`{name}` was added")
        super().apply(change)

    def _refuse(self, change: ClassEdit, what: str) -> NoReturn:
        change.edit.refuse(
            f"{what} in the model `{change.cls.__name__}`, and {self.library} maps columns, fields "
            "and relations only as it makes the class",
            "migrate the database if need be, then restart the program",
        )
