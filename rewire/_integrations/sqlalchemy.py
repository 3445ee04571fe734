"""SQLAlchemy models: methods and constants reload, and what is mapped is refused."""

from __future__ import annotations

import sys
from _thread import get_ident

from rewire._integrations.builtin import Builtin, being_imported, require

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire._integrations.interface import Edit
    from rewire._model.events import Reload


class SQLAlchemyPlugin(Builtin):
    def attach(self, library: Any) -> None:
        from sqlalchemy import MetaData

        require(library.registry, "_dispose_manager_and_mapper")
        self._orm = library
        self._thread: int | None = None
        self._made: list[tuple[Any, str | None]] = []  # the batch's tables and mappers
        self.wrap(MetaData, "_add_table", self._add_table)
        self.wrap(library.Mapper, "__init__", self._make_mapper)

    def class_kinds(self) -> list[Any]:
        from rewire._integrations.orm import SQLAlchemyModel

        return [SQLAlchemyModel()]

    def _add_table(self, original: Any, metadata: Any, name: str, schema: Any, table: Any) -> None:
        original(metadata, name, schema, table)
        if self._thread == get_ident():
            self._made.append((table, being_imported()))

    def _make_mapper(self, original: Any, mapper: Any, /, *args: Any, **kwargs: Any) -> None:
        original(mapper, *args, **kwargs)
        if self._thread == get_ident():
            self._made.append((mapper, being_imported()))

    def begin(self, edit: Edit) -> None:
        from rewire._integrations.statements import wrappers_of

        self._thread, self._made = get_ident(), []
        edit.on_rollback(self._discard_what_was_made)
        for function in edit.changed:
            if any(type(each) is self._orm.declared_attr for each in wrappers_of(edit, function)):
                reason = "SQLAlchemy has called it already, for the models that exist"
                edit.note(function, reason, "restart the program to map them anew")

    def _discard_what_was_made(self) -> None:
        """Or the next try would fail with "Table is already defined"."""
        for made, module in reversed(self._made):
            if module in sys.modules:
                continue  # a module that the batch imported stays imported, with all that it made
            if isinstance(made, self._orm.Mapper):
                made.registry._managers.pop(made.class_manager, None)
                made.registry._dispose_manager_and_mapper(made.class_manager)
            else:
                made.metadata.remove(made)

    def hear(self, reload: Reload) -> None:
        self._thread, self._made = None, []
