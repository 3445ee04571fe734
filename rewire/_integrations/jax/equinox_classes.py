"""Applies edits to the classes that equinox builds."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from typing import Any

from rewire._integrations.libraries import derives_from
from rewire.extension import ClassEdit, DataclassAdapter, Edit, raw_attributes


class ModuleAdapter(DataclassAdapter):
    """Makes a class a dataclass again as the metaclass does, and flattens it by its new fields."""

    packages = ("equinox", "dataclasses")

    def __init__(self, home: Any, flatteners: Any) -> None:
        self._home = home
        self._flatteners = flatteners

    def claims(self, cls: type) -> bool:
        return derives_from(cls, self._home.Module)

    def is_decorator(self, callee: object) -> bool:
        return False

    def recorded_decorator(self, cls: type) -> Callable[[type], type]:
        def decorate(draft: type) -> type:
            init = self._generates_init(draft, "__init__" in raw_attributes(draft))
            made: type = self._home.better_dataclass(eq=False, repr=False, init=init)(draft)
            return made

        return decorate

    def _generates_init(self, cls: type, has_its_own: bool) -> bool:
        known = self._home._has_dataclass_init
        inherited = (known.get(base, base.__init__ is object.__init__) for base in cls.__mro__[1:])  # type: ignore[misc]
        return not has_its_own and all(inherited)

    def update_dependents(self, edit: Edit, classes: Sequence[type]) -> Collection[type]:
        for cls in filter(self._flatteners.__contains__, classes):
            fields = dataclasses.fields(cls)
            names = tuple(field.name for field in fields)
            init = raw_attributes(cls).get("__init__")
            has_its_own = init is not None and not self.is_generated("__init__", init)
            _put(edit, self._home._has_dataclass_init, cls, self._generates_init(cls, has_its_own))
            former = self._home._module_info[cls].names_tuple
            _put(
                edit, self._home._module_info, cls, self._home._ModuleInfo(names, frozenset(names))
            )
            new = self._home.generate_flatten_functions(cls, fields)
            for held, function in zip(self._flatteners[cls], new, strict=True):
                edit.store(held(), "__code__", function.__code__)
            if former != names:
                for module in (each for each in edit.instances(cls) if type(each) is cls):
                    self._reshape(edit, module, fields, set(former) - set(names))
        return ()

    def _reshape(self, edit: Edit, module: Any, fields: Any, gone: set[str]) -> None:
        """Store new defaults at once, since flattening reads the instance's own dict."""
        edit.protect(vars(module))
        for field in fields:
            if field.name not in vars(module) and (default := self.default(field)):
                convert = field.metadata.get("converter") or (lambda value: value)
                vars(module)[field.name] = convert(default(module))
        for name in gone:
            edit.on_commit(vars(module).pop, name, None)

    def update_instances(self, change: ClassEdit) -> None:
        """Name the fields that neither a default nor a constructor gives a value."""
        if self._home._has_dataclass_init.get(change.cls):
            fields = self.fields(change.cls)
            for name in change.new_attributes:
                if name in fields and not self.default(fields[name]):
                    change.note_missing(name, "it has no default")


def _put(edit: Edit, table: Any, key: type, value: object) -> None:
    edit.on_rollback(table.__setitem__, key, table[key])
    table[key] = value
