"""Reloads the methods and constants of SQLAlchemy models, and refuses edits of what is mapped."""

from __future__ import annotations

from rewire._integrations.libraries import require
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import ClassAdapter, Edit, Host


class SQLAlchemyPlugin(Plugin):
    """Takes back the tables and mappers of a rejected batch, so that the next try can make them."""

    def activate(self, host: Host) -> None:
        from sqlalchemy import MetaData, orm

        require(orm.registry, "_dispose_manager_and_mapper")
        self._host, self._declared_attr = host, orm.declared_attr
        host.wrap(MetaData, "_add_table", self._add_table)
        host.wrap(orm.Mapper, "__init__", self._make_mapper)

    def class_adapters(self) -> list[ClassAdapter]:
        from rewire._integrations.sqlalchemy.adapter import SQLAlchemyModel

        return [SQLAlchemyModel()]

    def begin(self, edit: Edit) -> None:
        for function in edit.changed:
            if any(type(each) is self._declared_attr for each in edit.wrappers(function)):
                reason = "SQLAlchemy has called it already, for the models that exist"
                edit.note(function, reason, "restart the program to map them anew")

    def _add_table(self, original: Any, metadata: Any, name: str, schema: Any, table: Any) -> None:
        original(metadata, name, schema, table)
        self._host.undo_if_rejected(metadata.remove, table)

    def _make_mapper(self, original: Any, mapper: Any, /, *args: Any, **kwargs: Any) -> None:
        original(mapper, *args, **kwargs)
        self._host.undo_if_rejected(_dispose, mapper)


def _dispose(mapper: Any) -> None:
    mapper.registry._managers.pop(mapper.class_manager, None)
    mapper.registry._dispose_manager_and_mapper(mapper.class_manager)
