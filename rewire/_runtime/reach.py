"""Finds what running a statement may use, by following its names through the live objects."""

import functools
from collections.abc import Collection, Iterator
from types import CodeType, FunctionType, MethodType
from typing import Any

from rewire._bytecode import shapes
from rewire._bytecode.definitions import names_used
from rewire._diff.names import Uses
from rewire._model import raw
from rewire._runtime import lookup

FunctionKey = tuple[str, str]

_MOST_OBJECTS = 5000
_RUN_BY_A_CALL = ("__init__", "__new__", "__post_init__", "__call__", "__enter__", "__iter__")


def key_of(code: CodeType) -> FunctionKey:
    """Return what a function has in common with its other versions."""
    return code.co_filename, code.co_qualname


class Reach:
    """The watched functions that a statement may call, and the objects and names on the way.

    An attribute name counts for every object that is met, so it errs on the large side.
    """

    def __init__(
        self,
        uses: Uses,
        names: lookup.Lookup,
        but_not: Collection[FunctionKey] = (),
        *,
        into_definitions: bool = True,
    ) -> None:
        """`into_definitions` also counts the functions that those functions define as called."""
        self._into_definitions = into_definitions
        self.functions: list[FunctionType] = []
        self.objects: dict[int, object] = {}
        self.attributes: set[str] = set(_RUN_BY_A_CALL)
        self.globals: set[tuple[str, str]] = set()  # each with the name of its module
        self._but_not = but_not
        paths = uses.reads | uses.lambda_reads | uses.fills
        self.attributes.update(step for path in paths for step in path[1:] if type(step) is str)
        module = names("__name__")
        self.globals.update((module, path[0]) for path in paths)
        for path in uses.calls:  # a library may call any method of an object that is called
            called = lookup.resolve(path, names)
            if not raw.is_a(called, type):
                self.attributes.update(_watched_methods(type(called)))
        self._follow([names(path[0]) for path in paths])

    def _follow(self, todo: list[Any]) -> None:
        while todo and len(self.objects) < _MOST_OBJECTS:
            while todo:
                value = todo.pop()
                if id(value) not in self.objects and not raw.is_plain(value):
                    self.objects[id(value)] = value
                    todo += self._parts(value)
            found = (part for each in self.objects.values() for part in self._attributes_of(each))
            todo = [
                part for part in found if id(part) not in self.objects and not raw.is_plain(part)
            ]

    def _parts(self, value: Any) -> list[Any]:
        if type(value) is MethodType:
            return [value.__func__, value.__self__]
        if raw.is_exactly(value, staticmethod, classmethod):
            return [value.__func__]
        if type(value) is property:
            return [value.fget, value.fset]
        if type(value) is functools.partial:
            return [value.func]
        parts = [raw.own_dict(value).get("__wrapped__")]
        if raw.is_exactly(value, dict, list) and len(value) < 100:  # a table of handlers
            parts += filter(callable, list(value.values() if type(value) is dict else value))
        if type(value) is FunctionType and key_of(value.__code__) not in self._but_not:
            parts += map(raw.cell_value, value.__closure__ or ())
            if shapes.label(value.__code__):
                self.functions.append(value)
                code, namespace = value.__code__, value.__globals__
                used = _names_in(code) if self._into_definitions else names_used(code)
                used = {name for name in used if not name.startswith("__")}
                self.attributes |= used
                self.globals.update((namespace.get("__name__", ""), name) for name in used)
                parts += (namespace[name] for name in used if name in namespace)
        return parts

    def _attributes_of(self, value: object) -> Iterator[Any]:
        own = raw.own_dict(value)
        if raw.is_module(value):
            self.globals.update((own.get("__name__", ""), n) for n in self.attributes & own.keys())
        holders = map(raw.class_dict, raw.mro(value if raw.is_a(value, type) else type(value)))
        for holder in (own, *holders):
            yield from (holder[name] for name in self.attributes & holder.keys())


def _names_in(code: CodeType) -> set[str]:
    return set(code.co_names).union(*map(_names_in, shapes.nested(code)))


def _watched_methods(cls: type) -> Iterator[str]:
    for base in raw.mro(cls):
        for name, value in raw.class_dict(base).items():
            if type(value) is FunctionType and shapes.label(value.__code__):
                yield name
