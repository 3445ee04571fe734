"""Computes, on first read, the attributes that an instance was made too early to have."""

import gc
import operator
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from types import FrameType, MemberDescriptorType
from typing import Any

from rewire._model import raw

_FIRST_SWEEP = 32
_PATIENCE = 2.0


class SideTable:
    """Keeps a value for each of some objects, by identity and outside them."""

    def __init__(self) -> None:
        self._entries: dict[int, tuple[Any, Any]] = {}
        self._next_sweep = _FIRST_SWEEP

    def get(self, instance: object) -> Any:
        entry = self._entries.get(id(instance))
        return raw.MISSING if entry is None else entry[1]

    def set(self, instance: object, value: object) -> None:
        key, entries = id(instance), self._entries
        try:
            entries[key] = weakref.ref(instance, lambda _: entries.pop(key, None)), value
        except TypeError:
            # Holding the object keeps its id from being reused. A sweep lets go of it.
            entries[key] = instance, value
            _holding.add(self)
            if _sweep_all not in gc.callbacks:
                gc.callbacks.append(_sweep_all)
            if len(entries) >= self._next_sweep:
                self.sweep()

    def sweep(self) -> None:
        for key, entry in self._entries.copy().items():
            if id(entry[0]) == key and sys.getrefcount(entry[0]) <= 2:
                self._entries.pop(key, None)
        self._next_sweep = 2 * len(self._entries) + _FIRST_SWEEP


_holding: weakref.WeakSet[SideTable] = weakref.WeakSet()


def _sweep_all(phase: str, info: dict[str, int]) -> None:
    """Let a full collection free what it would have without the tables."""
    if phase == "start" and info["generation"] == 2:
        with suppress(RuntimeError):  # another thread has added one
            for table in list(_holding):
                table.sweep()


class Recipe:
    """Computes one or more attributes that belong together, at most once for an instance."""

    def __init__(
        self,
        compute: Callable[[Any], dict[str, Any]],
        sources: dict[str, tuple[str, ...]] | None = None,
        *,
        optional: bool = False,
    ) -> None:
        self.compute = compute
        self.sources = sources or {}  # where instances of earlier versions kept some arguments
        self.optional = optional  # a new instance may lack the attributes too
        self.initialisers: tuple[str, ...] = ()  # the methods that set up a new instance
        self.served = SideTable()
        self._lock = threading.RLock()

    def serve(self, instance: object) -> None:
        # The user's code runs under the lock, so waiting for ever could deadlock.
        locked = self._lock.acquire(timeout=_PATIENCE)
        try:
            if self.served.get(instance) is not True:
                self._serve(instance)
        finally:
            if locked:
                self._lock.release()

    def _serve(self, instance: object) -> None:
        self.served.set(instance, True)
        try:
            values = self.compute(instance)
        except BaseException:
            self.served.set(instance, False)
            raise
        for name, value in values.items():
            holder = raw.class_attribute(type(instance), name)
            if raw.is_a(holder, Slot):
                if holder.peek(instance) is raw.MISSING:
                    holder.__set__(instance, value)
            else:
                raw.own_dict(instance).setdefault(name, value)


class LateAttribute:
    """Computes a missing attribute. It has no `__set__`, so other instances never reach it."""

    def __init__(self, name: str, recipe: Recipe | None, default: object = raw.MISSING) -> None:
        self.name = name
        self.recipe = recipe
        self.default = default  # the class attribute of the same name

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is not None and (value := self._computed(instance)) is not raw.MISSING:
            return value
        owner = owner or type(instance)
        value = self._class_attribute(owner)
        if value is raw.MISSING:
            raise self._absent(instance, owner)
        getter = raw.class_attribute(type(value), "__get__")
        return value if getter is raw.MISSING else getter(value, instance, owner)

    def __reduce__(self) -> tuple[Any, ...]:
        # A class that is pickled by value must load where rewire is not installed.
        return operator.getitem, ([None if self.default is raw.MISSING else self.default], 0)

    def peek(self, instance: object) -> Any:
        return raw.own_dict(instance).get(self.name, raw.MISSING)

    def _computed(self, instance: object) -> Any:
        if self.recipe is None or _is_being_initialised(instance, self.name, self.recipe):
            return raw.MISSING
        self.recipe.serve(instance)
        return self.peek(instance)

    def _class_attribute(self, owner: type) -> Any:
        values = [raw.class_dict(cls).get(self.name, raw.MISSING) for cls in raw.mro(owner)]
        start = next((index for index, value in enumerate(values) if value is self), len(values))
        found = (class_value(value) for value in [self, *values[start + 1 :]])
        return next((value for value in found if value is not raw.MISSING), raw.MISSING)

    def _absent(self, instance: object, owner: type) -> AttributeError:
        label = repr(owner.__name__)
        subject = f"type object {label}" if instance is None else f"{label} object"
        return AttributeError(f"{subject} has no attribute {self.name!r}", name=self.name)


class Slot(LateAttribute):
    """Stands for a slot, and keeps its values beside the instances that have no room for it."""

    def __init__(self, name: str, recipe: Recipe | None, previous: object = None) -> None:
        super().__init__(name, recipe)
        self.real: Any = previous if type(previous) is MemberDescriptorType else None
        self.table = SideTable()
        if raw.is_a(previous, Slot):
            self.real, self.table = previous.real, previous.table

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self.real or self
        value = self.peek(instance)
        if value is raw.MISSING and (value := self._computed(instance)) is raw.MISSING:
            raise self._absent(instance, type(instance))
        return value

    def __set__(self, instance: object, value: object) -> None:
        (self.real.__set__ if self.real else self.table.set)(instance, value)

    def __delete__(self, instance: object) -> None:
        self.__get__(instance)
        if self.recipe:
            self.recipe.served.set(instance, True)
        if self.real:
            self.real.__delete__(instance)
        else:
            self.table.set(instance, raw.MISSING)

    def peek(self, instance: object) -> Any:
        if not self.real:
            return self.table.get(instance)
        with suppress(AttributeError):
            return self.real.__get__(instance)
        return raw.MISSING


def stored_value(instance: object, name: str) -> Any:
    """Return what an instance itself holds, whatever its class has made of the name since."""
    holder = raw.class_attribute(type(instance), name)
    if is_slot(holder):
        return Slot(name, None, holder).peek(instance)
    return raw.own_dict(instance).get(name, raw.MISSING)


def is_slot(value: object) -> bool:
    return type(value) is MemberDescriptorType or raw.is_a(value, Slot)


def has_dict(cls: type) -> bool:
    return bool(type.__dict__["__dictoffset__"].__get__(cls))


def class_value(value: Any) -> Any:
    """Return the class attribute that a value stands for, past any LateAttribute."""
    return value.default if type(value) is LateAttribute else value


def keeping_recipe(current: Any, value: object) -> object:
    """Return what to store so that a class attribute changes and old instances stay served."""
    if (
        type(current) is not LateAttribute
        or raw.class_attribute(type(value), "__get__") is not raw.MISSING
    ):
        return value
    return LateAttribute(current.name, current.recipe, value)


def _is_being_initialised(instance: object, name: str, recipe: Recipe) -> bool:
    """Tell whether a running constructor has yet to assign the attribute."""
    frame: FrameType | None = sys._getframe(1)
    while frame:
        code = frame.f_code
        if code.co_name in recipe.initialisers and code.co_argcount and name in code.co_names:
            if frame.f_locals.get(code.co_varnames[0]) is instance:
                return True
        frame = frame.f_back
    return False
