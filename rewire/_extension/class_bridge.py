"""Presents a plugin's class adapter to the core, whose own adapters see far more of a reload."""

from collections.abc import Collection
from typing import Any

from rewire._apply.classes import edit as core
from rewire._apply.classes import stores
from rewire._apply.classes.adapters import base
from rewire._apply.classes.adapters.dataclass import Dataclass
from rewire._apply.classes.adapters.records import Initial
from rewire._apply.journal.transaction import Transaction
from rewire._extension.class_adapters import ClassAdapter, DataclassAdapter
from rewire._extension.class_edit import ClassEdit
from rewire._extension.edit import Edit


def bridge(adapter: ClassAdapter, edit: Edit) -> base.ClassAdapter:
    """Return the core's form of a plugin's adapter, for one batch."""
    if isinstance(adapter, DataclassAdapter):
        return _DataclassBridge(adapter, edit)
    return _ClassBridge(adapter, edit)


class _Bridge(base.ClassAdapter):
    """Forwards what all adapters have in common."""

    def __init__(self, adapter: ClassAdapter, edit: Edit) -> None:
        self._adapter: Any = adapter
        self._edit = edit
        self.takes_keywords = adapter.takes_keywords
        usual = core.Conventions()
        self.conventions = core.Conventions(
            adapter.packages,
            (*usual.initialisers, *adapter.initializers),
            (*usual.subclass_hooks, *adapter.subclass_hooks),
            adapter.field_tables,
        )

    def claims(self, cls: type) -> bool:
        return bool(self._edit._guarded(self._adapter.claims, cls))  # it is asked of every class

    def declared(self, cls: type) -> dict[str, Any]:
        return dict(self._adapter.declared(cls))

    def consumed(self, cls: type) -> Collection[str]:
        return list(self._adapter.consumed(cls))

    def update_dependents(self, edit: core.ClassEdit, changed: list[type]) -> None:
        if type(self._adapter).update_dependents is not ClassAdapter.update_dependents:
            with edit.running(), edit.transaction.signatures.shown():
                self._update_dependents(edit.transaction, changed)

    def adopted(self, transaction: Transaction, cls: type) -> None:
        self._update_dependents(transaction, [cls])

    def serve_old_instances(self, edit: core.ClassEdit) -> None:
        self._adapter.update_instances(self._public(edit))

    def _update_dependents(self, transaction: Transaction, changed: list[type]) -> None:
        others = self._adapter.update_dependents(self._edit, changed)
        transaction.edits.classes.extend(others)

    def _public(self, edit: core.ClassEdit) -> ClassEdit:
        return ClassEdit(edit, self._edit, self.conventions)


class _ClassBridge(_Bridge):
    """Leaves the edit of a class to the plugin."""

    def apply(self, edit: core.ClassEdit) -> None:
        self._adapter.apply(self._public(edit))

    def inherit(self, edit: core.ClassEdit, subclass: type) -> None:
        stores.protect(edit.journal, subclass)
        self._adapter.inherit(self._public(edit), subclass)


class _DataclassBridge(_Bridge, Dataclass):
    """Edits a class as the core does a dataclass, by the plugin's description of its fields."""

    def is_decorator(self, callee: object) -> bool:
        return bool(self._edit._guarded(self._adapter.is_decorator, callee))

    def is_declaration(self, value: object) -> bool:
        return bool(self._adapter.is_declaration(value))

    def is_generated(self, name: str, value: object) -> bool:
        return bool(self._adapter.is_generated(name, value))

    def fields(self, cls: type) -> dict[str, Any]:
        return dict(self._adapter.fields(cls))

    def initial(self, field: Any) -> Initial | None:
        compute: Initial | None = self._adapter.default(field)
        return compute

    def recorded_body(self, cls: type) -> dict[str, Any]:
        return dict(self._adapter.recorded_body(cls))

    def recorded_decorator(self, cls: type) -> Any:
        return self._adapter.recorded_decorator(cls)
