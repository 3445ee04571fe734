"""Applies edits to the classes of flax's linen."""

import inspect
from collections.abc import Callable, Collection, Sequence
from typing import Any

from rewire._integrations.libraries import derives_from
from rewire.extension import DataclassAdapter, Edit, raw_attributes

_ADDED_FIELDS = ("parent", "name")


class LinenAdapter(DataclassAdapter):
    """Does the steps of `Module.__init_subclass__` again: a dataclass, then wrapped methods."""

    packages = ("flax", "dataclasses")

    def __init__(self, base: type) -> None:
        self._base = base

    def claims(self, cls: type) -> bool:
        return derives_from(cls, self._base)

    def is_decorator(self, callee: object) -> bool:
        return False

    def is_generated(self, name: str, value: Any) -> bool:
        return name.startswith("__") and super().is_generated(name, inspect.unwrap(value))

    def fields(self, cls: type) -> dict[str, Any]:
        return {n: field for n, field in super().fields(cls).items() if n not in _ADDED_FIELDS}

    def recorded_decorator(self, cls: type) -> Callable[[type], type]:
        is_kw_only = raw_attributes(cls)["__dataclass_fields__"]["name"].kw_only is True

        def decorate(draft: Any) -> Any:
            hints = draft.__annotations__
            draft.__annotations__ = {n: hints[n] for n in hints if n not in _ADDED_FIELDS}
            draft._customized_dataclass_transform(is_kw_only)
            draft.parent = raw_attributes(cls)["parent"]
            return draft

        return decorate

    def update_dependents(self, edit: Edit, classes: Sequence[Any]) -> Collection[type]:
        for cls in classes:
            if self.claims(cls):
                edit.settle(cls)  # of its new hash, for which jax only traces again
                edit.update_class(cls, {})  # so that a rollback takes back what follows
                cls._find_compact_name_scope_methods()
                cls._wrap_module_attributes()
        return ()
