"""Describes one edit of one live class to an adapter."""

import ast
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from types import FunctionType, MemberDescriptorType
from typing import Any

from rewire._apply.classes import stores
from rewire._apply.classes.fields import late
from rewire._apply.classes.scope import ClassScope
from rewire._apply.journal.values import ANY_ITEM
from rewire._model import raw
from rewire._model.events import Statement
from rewire._model.notes import Code

_IMPLICIT = {
    "__new__": staticmethod,
    "__init_subclass__": classmethod,
    "__class_getitem__": classmethod,
}


@dataclass(frozen=True)
class Conventions:
    """Names the parts through which a library builds a class and its instances."""

    packages: tuple[str, ...] = ()  # whose class hooks the adapter answers for
    initialisers: tuple[str, ...] = ("__init__", "__post_init__")
    subclass_hooks: tuple[str, ...] = ("__init_subclass__",)
    field_tables: tuple[str, ...] = ()  # through which a hook can read all fields


@dataclass
class Header:
    """Holds what a class statement passes to its metaclass."""

    metaclass: Any
    bases: tuple[type, ...]
    keywords: dict[str, Any]
    attributes: dict[str, Any]  # `__orig_bases__` and `__type_params__`


@dataclass(eq=False)
class ClassEdit:
    """Holds what the new body binds, and stores it in the class on request."""

    scope: ClassScope
    old: ast.ClassDef
    run: object  # the run of the module that makes the edit
    evaluate_header: Callable[[], Header]
    old_names: Collection[str]  # that the old body binds
    names: Collection[str]  # that the new body binds, in order
    redeclared: Collection[str]  # bound by statements that are new, edited or read new values
    conventions: Conventions
    rebased: bool = False
    decorator: Any = None  # the one that the adapter stands in for, with its arguments given
    # For attributes that old instances lack: how to compute each, or why that cannot be done.
    recipes: dict[str, late.Recipe | str] = field(default_factory=dict)
    assigned: set[str] = field(default_factory=set)  # all that the new constructors assign
    formerly_assigned: set[str] = field(default_factory=set)
    lines: dict[str, int] = field(default_factory=dict)  # where each recipe comes from

    def __post_init__(self) -> None:
        self.cls = self.scope.cls
        self.new = self.scope.node
        self.transaction = self.scope.transaction
        self.journal = self.transaction.journal
        self.before = self.scope.before
        self.old_hints = stores.annotations_of(self.cls)

    @cached_property
    def changed(self) -> dict[str, Any]:
        """The attributes that the body has bound anew. MISSING for those that it has dropped."""
        changed = {}
        for name, value in self.scope.bound.items():
            if value is not self.before.get(name, raw.MISSING):
                implicit = _IMPLICIT.get(name) if type(value) is FunctionType else None
                changed[name] = implicit(value) if implicit else value
        return changed

    @cached_property
    def body(self) -> dict[str, Any]:
        """All that the new body binds. Unchanged statements contribute their live values."""
        values = self.before | self.changed
        return {n: values[n] for n in self.names if values.get(n, raw.MISSING) is not raw.MISSING}

    @cached_property
    def hints(self) -> dict[str, Any]:
        """The new `__annotations__`."""
        merged = self.old_hints | self.scope.hints
        order = dict.fromkeys([*self.scope.annotated(), *merged])
        return {n: merged[n] for n in order if merged.get(n, raw.MISSING) is not raw.MISSING}

    @property
    def hints_changed(self) -> bool:
        return bool(self.scope.hints) or list(self.hints) != list(self.old_hints)

    @property
    def reordered(self) -> bool:
        return list(self.names) != list(self.old_names)

    @cached_property
    def header(self) -> Header:
        return self.evaluate_header()

    def store_changes(self, but: Collection[str] = ()) -> None:
        """Do for the changed attributes and annotations what the class statement would have."""
        values = {name: value for name, value in self.changed.items() if name not in but}
        if "__hash__" not in self.body and "__hash__" not in but:
            if "__eq__" in values or "__hash__" in values:
                values["__hash__"] = None if "__eq__" in self.body else raw.MISSING
        for name in [name for name, value in values.items() if value is raw.MISSING]:
            if self._can_linger(name):
                del values[name]
                stores.remove_after_commit(self.transaction, self.cls, name)
        self.store(values)
        if self.hints_changed and "__annotations__" not in but:
            stores.store(self.transaction.journal, self.cls, {"__annotations__": self.hints})
        for name, value in values.items():
            set_name = raw.class_attribute(type(value), "__set_name__")
            if set_name is not raw.MISSING:
                with self.running():
                    set_name(value, self.cls, name)

    def store(self, values: Mapping[str, object]) -> None:
        """Set attributes in one step, and let what was derived from them follow."""
        attributes = raw.class_dict(self.cls)
        for name, value in values.items():
            if value is not late.class_value(attributes.get(name, raw.MISSING)):
                self.announce(name, removed=value is raw.MISSING)
        stored = {
            name: late.keeping_recipe(attributes.get(name), value) for name, value in values.items()
        }
        stores.store(self.transaction.journal, self.cls, stored)

    def announce(self, name: str, *, removed: bool = False) -> None:
        values = self.transaction.values
        values.remember(self.cls, name, raw.class_dict(self.cls).get(name, raw.MISSING))
        if not removed:
            values.mark(self.cls, name, self.run)
            values.published.append((self.scope.namespace, name))
            if name == "__class_getitem__":  # `cls[item]` now gives something else
                self.announce_contents()

    def announce_contents(self) -> None:
        """Mark as stale what was derived from the whole class, as by iterating over it."""
        self.transaction.values.mark(self.cls, ANY_ITEM, self.run)
        self.transaction.values.published.append((self.scope.namespace, self.new.name))

    def running(self) -> AbstractContextManager[None]:
        """Blame the class statement for the errors of the user's or a library's code."""
        filename = self.scope.swap.plan.new.filename
        text = self.scope.swap.plan.new.lines[self.new.lineno - 1].strip()
        place = Statement(filename, self.new.lineno, text)
        return self.transaction.user_code.running(place, has_effects=False)

    def note(
        self, code: Code, reason: str, advice: str, attribute: str = "", line: int = 0
    ) -> None:
        name = self.scope.prefix + attribute if attribute else self.scope.prefix[:-1]
        filename = self.scope.swap.plan.new.filename
        note = code.note(name, filename, line or self.new.lineno, reason, advice)
        self.transaction.report.note(note, self.cls)

    def _can_linger(self, name: str) -> bool:
        """Tell whether a dropped attribute can stay for old code without new code noticing."""
        value = raw.class_dict(self.cls).get(name)
        return not (
            name.endswith("__")
            or stores.inherited(self.cls, name) is not raw.MISSING
            or name in raw.class_dict(self.cls).get("__abstractmethods__", ())
            or name in self.old_hints
            or type(value) is MemberDescriptorType
            or raw.is_a(value, late.LateAttribute)
        )
