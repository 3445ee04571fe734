"""Applies and takes back class decorators. An unchanged one is not called again."""

import ast
import enum
import functools
import typing
from types import FunctionType
from typing import Any

from rewire._apply.classes import stores
from rewire._apply.classes.edit import ClassEdit
from rewire._apply.functions.scope import Scope
from rewire._diff import fingerprints
from rewire._diff.names import path_of
from rewire._model import raw
from rewire._model.notes import RESTART_TO_UNDO, Code

# These only check the class or work out attributes of it, so they follow each edit of its shape.
_REPEATABLE: tuple[Any, ...] = (
    *(functools.total_ordering, enum.unique, enum.verify),
    *(typing.final, typing.runtime_checkable, typing.dataclass_transform),
)
_MARKS: dict[Any, dict[str, object]] = {
    typing.final: {"__final__": raw.MISSING},
    typing.runtime_checkable: {"_is_runtime_protocol": False},
    typing.dataclass_transform: {"__dataclass_transform__": raw.MISSING},
}


class Decorator:
    """Describes one decorator of a class statement."""

    def __init__(self, node: ast.expr, scope: Scope, *, old: bool = False) -> None:
        self.node = node
        callee = node.func if isinstance(node, ast.Call) else node
        self.label = "@" + ast.unparse(callee)
        self.form = fingerprints.as_statement(node)
        path = path_of(callee)
        lookup = scope.lookup_original if old else scope.lookup
        self.callee = raw.resolve(lookup(path[0]), path[1:]) if path else raw.MISSING
        self.is_new = False  # or has other arguments

    @property
    def is_repeatable(self) -> bool:
        return is_repeatable(self.callee)


def is_repeatable(callee: object) -> bool:
    return any(callee is each for each in _REPEATABLE)


def class_of_statement(cls: type) -> type:
    """Return the statement's own class, where decorators have put namesakes over it."""

    def label(each: type) -> tuple[object, str]:
        return raw.class_dict(each).get("__module__"), raw.qualified_name(each)

    return [base for base in raw.mro(cls) if raw.same_data(label(base), label(cls))][-1]


def undo(edit: ClassEdit, old: list[Decorator], new: list[Decorator]) -> None:
    """Take away what is about to be derived again, and what a dropped decorator has left."""
    for decorator in old:
        is_dropped = not any(each.label == decorator.label for each in new)
        if decorator.is_repeatable or is_dropped:
            attributes = raw.class_dict(edit.cls).items()
            made = [name for name, value in attributes if _was_made_by(value, decorator.callee)]
            edit.store({name: _undecorated(edit, name) for name in made})
        if is_dropped and decorator.is_repeatable:
            edit.store(_MARKS.get(decorator.callee, {}))
        elif is_dropped:
            reason = f"`{decorator.label}` is gone, but what it did with the class may remain"
            edit.note(Code.LEFTOVER_CLASS_EFFECT, reason, RESTART_TO_UNDO)


def _was_made_by(value: object, decorator: object) -> bool:
    if type(value) is not FunctionType or type(decorator) is not FunctionType:
        return False
    if value.__globals__ is not decorator.__globals__:
        return False
    inner = value.__code__.co_qualname.startswith(decorator.__code__.co_qualname + ".")
    return inner or (decorator is functools.total_ordering and "_from_" in value.__code__.co_name)


def _undecorated(edit: ClassEdit, name: str) -> object:
    value = raw.class_dict(edit.cls)[name]
    if name not in edit.names:
        return raw.MISSING
    return raw.own_dict(value).get("__wrapped__", value)


def apply(edit: ClassEdit, scope: Scope, decorators: list[Decorator], held: object) -> object:
    """Call the decorators that need it, and return what is to take the place of `held`."""
    value: object = edit.cls
    # If some decorator returned another object, there is no telling which.
    rewrap = held is not edit.cls and any(each.is_new for each in decorators)
    stores.protect(edit.journal, edit.cls)
    for decorator in reversed(decorators):
        if decorator.is_new or decorator.is_repeatable or rewrap or value is not edit.cls:
            function = scope.evaluate(decorator.node)
            with edit.running(), edit.transaction.signatures.shown():
                value = function(value)
    return value
