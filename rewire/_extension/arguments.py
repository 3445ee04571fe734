"""Remembers the arguments of constructors, which a statement that they gain may need."""

from __future__ import annotations

import sys
from collections.abc import Callable
from types import FrameType, FunctionType
from typing import Any
from weakref import ref

from rewire._apply.classes.fields.late import SideTable
from rewire._bytecode import shapes
from rewire._model import raw

_DEEPEST_CALLER = 16


class _Weak(ref[Any]):
    """Stands for an argument that is not kept alive."""


_of_instances = SideTable()
# A copy of an instance has run no constructor, and goes by what all the others were given.
_of_classes: dict[int, dict[str, Any]] = {}


def keep(
    instance: object, is_heavy: Callable[[Any], bool], is_interchangeable: Callable[[Any], bool]
) -> None:
    """Note the arguments of the watched constructors of an instance that are on the stack."""
    frame: FrameType | None = sys._getframe(2)
    for _ in range(_DEEPEST_CALLER):
        if frame is None:
            return
        code = frame.f_code
        if code.co_name == "__init__" and code.co_argcount and (label := shapes.label(code)):
            if frame.f_locals.get(code.co_varnames[0]) is not instance:
                return
            if (calls := _of_instances.get(instance)) is raw.MISSING:
                _of_instances.set(instance, calls := {})
            if (key := shapes.function_key(*label)) not in calls:
                given = _given(frame, type(instance))
                calls[key] = {name: _held(value, is_heavy) for name, value in given.items()}
                _of_classes[key] = _common(calls[key], _of_classes.get(key), is_interchangeable)
        frame = frame.f_back


def given_to(instance: object, key: int) -> dict[str, Any] | None:
    """Return the arguments that were not left to their defaults. One that is lost is MISSING."""
    calls = _of_instances.get(instance)
    kept = (calls if calls is not raw.MISSING and key in calls else _of_classes).get(key)
    return None if kept is None else {name: _restored(value) for name, value in kept.items()}


def _given(frame: FrameType, cls: type) -> dict[str, Any]:
    code, values = frame.f_code, frame.f_locals
    defaults: dict[str, Any] = {}
    for base in raw.mro(cls):
        function = raw.class_dict(base).get("__init__")
        if type(function) is FunctionType and function.__code__ is code:
            positional = reversed(code.co_varnames[: code.co_argcount])
            defaults = dict(zip(positional, reversed(function.__defaults__ or ()), strict=False))
            defaults |= function.__kwdefaults__ or {}
    given = {name: values.get(name, raw.MISSING) for name in shapes.parameter_names(code)[1:]}
    return {n: v for n, v in given.items() if n not in defaults or v is not defaults[n]}


def _held(value: Any, is_heavy: Callable[[Any], bool]) -> Any:
    if is_heavy(value):
        return _Weak(value)
    items = dict.values(value) if raw.is_a(value, dict) else ()
    if any(map(is_heavy, value if raw.is_exactly(value, list, tuple) else items)):
        return raw.MISSING
    return value.copy() if raw.is_container(value) else value  # the constructor may use it up


def _restored(value: Any) -> Any:
    if type(value) is _Weak:
        return raw.MISSING if (alive := value()) is None else alive
    return value.copy() if raw.is_container(value) else value


def _common(
    latest: dict[str, Any], others: dict[str, Any] | None, is_interchangeable: Callable[[Any], bool]
) -> dict[str, Any]:
    if others is None:
        return latest

    def agreed(name: str) -> Any:
        value, other = latest.get(name, raw.MISSING), others.get(name, raw.MISSING)
        is_same = raw.same_data(value, other, containers=True)
        return value if is_same or is_interchangeable(value) else raw.MISSING

    return {name: agreed(name) for name in latest | others}
