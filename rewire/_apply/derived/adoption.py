"""Makes a part of a trial's result fit to be stored in a live object."""

import functools
from collections.abc import Callable
from contextlib import suppress
from types import FunctionType, MethodType
from typing import Any
from weakref import ref

from rewire._apply.classes.references import set_class
from rewire._apply.derived.likeness import Likeness, attributes_of, definition_key
from rewire._model import parts, raw


class Adoption:
    """Points all that a trial has made at the live classes and functions, not at its own."""

    def __init__(
        self,
        likeness: Likeness,
        is_old: Callable[[object], bool],
        live_function: Callable[[FunctionType], FunctionType | None],
    ) -> None:
        self.is_old = is_old
        self._likeness = likeness
        self._live_function = live_function
        self._adopted: dict[int, tuple[Any, Any]] = {}

    def adopt(self, value: Any) -> Any:
        """Return the value or what stands in for it, after redirecting the references in it."""
        if (live := self._likeness.live(value)) is not value:
            return live
        if id(value) in self._adopted:
            return self._adopted[id(value)][1]
        if value is raw.MISSING or self.is_old(value) or raw.is_module(value):
            return value
        if definition_key(value) and (function := self._live_function(value)):
            return function
        self._adopted[id(value)] = value, value
        result = self._rebuilt(value)
        self._adopted[id(value)] = value, result
        if result is value:
            self._redirect(value)
        return result

    def adopted(self) -> list[object]:
        return [result for _, result in self._adopted.values()]

    def _rebuilt(self, value: Any) -> Any:
        """Return a copy of an immutable holder if something in it has to be another object."""
        kind = type(value)
        inner: list[Any]
        make: Callable[..., Any] = kind
        if raw.is_a(value, tuple) or kind is frozenset:
            native: Any = parts.native_base(kind)
            inner, make = parts.items(value), lambda *items: native.__new__(kind, items)
        elif kind is MethodType:
            inner = [value.__func__, value.__self__]
        elif kind is staticmethod or kind is classmethod:
            inner = [value.__func__]
        elif kind is property:
            inner = [value.fget, value.fset, value.fdel]
        elif kind is ref:
            inner = [value()]
        elif kind is functools.partial:
            self.adopt(value.keywords)
            inner, make = [value.func, *value.args], lambda *args: kind(*args, **value.keywords)
        else:
            return value
        adopted = [self.adopt(part) for part in inner]
        return value if list(map(id, adopted)) == list(map(id, inner)) else make(*adopted)

    def _redirect(self, value: Any) -> None:
        if raw.is_a(value, type):
            if parts.native_base(value) is value:
                return
        elif (cls := self._likeness.live(type(value))) is not type(value):
            with suppress(TypeError):  # its layout has changed
                set_class(value, cls)
        if parts.container_kind(value):
            held = parts.items(value)
            adopted = [self.adopt(part) for part in held]
            if list(map(id, adopted)) != list(map(id, held)):
                parts.refill(value, adopted)
        for name, part in attributes_of(value).items():
            if not raw.is_plain(part) and (successor := self.adopt(part)) is not part:
                if raw.is_a(value, type):
                    raw.store_in_class(value, name, successor)
                else:
                    parts.set_field(value, name, successor)
