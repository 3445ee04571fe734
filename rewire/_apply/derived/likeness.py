"""Compares what two runs of a statement have built, by structure."""

import io
from collections.abc import Collection, Hashable, Iterable
from contextvars import ContextVar
from functools import cache
from types import BuiltinFunctionType, CodeType, FunctionType, MemberDescriptorType
from typing import Any

from rewire._bytecode import shapes
from rewire._model import parts, raw

_MOST_PAIRS = 50_000
_CACHE = type(cache(id))
# What the interpreter keeps in a class, which no source sets and no hook derives.
NOT_DERIVED = frozenset(
    {"__dict__", "__weakref__", "__module__", "__slotnames__", "_abc_impl", "__abstractmethods__"}
    | {"__firstlineno__", "__static_attributes__", "__annotate_func__", "__annotations_cache__"}
    | {"__orig_bases__", "__parameters__", "__type_params__", "__slots__"}
)


def definition_key(value: object) -> tuple[int, str] | None:
    """Identify a watched function that its `def` makes only once, whichever run made it."""
    if type(value) is FunctionType and "<" not in value.__code__.co_qualname:
        if label := shapes.label(value.__code__):
            return id(value.__globals__), label[1]
    return None


def attributes_of(value: Any) -> dict[str, Any]:
    """Return the fields of an object or class that take part in a comparison."""
    found = parts.fields(value)
    if raw.is_a(value, type):
        return {
            name: part
            for name, part in found.items()
            if name not in NOT_DERIVED and type(part) is not MemberDescriptorType
        }
    return found


class Likeness:
    """Knows which objects of trials stand for which live ones, and compares with that in mind."""

    def __init__(self, counted: Collection[range] = ()) -> None:
        """`counted` are numbers that a base drew from a counter, and so differ in each run."""
        self._counted = counted
        self._live: dict[int, tuple[object, object]] = {}

    def identify(self, made: object, live: object) -> None:
        """Say that an object which a trial has made stands for a live one."""
        if made is not live:
            self._live.setdefault(id(made), (made, live))

    def live(self, value: Any) -> Any:
        """Return the live object that a value stands for, or the value."""
        if type(value) is int and value in self._live:  # a registry may go by `id()`
            return id(self._live[value][1])
        pair = self._live.get(id(value))
        return pair[1] if pair else value

    def counterparts(self) -> list[object]:
        """Return the live objects that some object of a trial stands for."""
        return [live for _, live in self._live.values()]

    def is_counted(self, value: object) -> bool:
        return type(value) is int and any(value in numbers for numbers in self._counted)

    def is_like_base(self, base: Any, live: Any) -> bool:
        """Compare a base with a live value, which drew other numbers from the counters."""
        return self._compare(base, live, ignores_counted=True) is not None

    def are_alike(self, one: Any, other: Any, *, identify: bool = False) -> bool:
        """Compare two values. With `identify`, the parts of `one` then stand for the other's."""
        pairs = self._compare(one, other, ignores_counted=False)
        if identify and pairs:
            for a, b in pairs:
                if not raw.is_plain(a):
                    self.identify(a, b)
        return pairs is not None

    def _compare(
        self, one: Any, other: Any, *, ignores_counted: bool
    ) -> list[tuple[Any, Any]] | None:
        seen: dict[tuple[int, int], tuple[Any, Any]] = {}
        todo = [(one, other)]
        while todo:
            a, b = todo.pop()
            if a is b or (id(a), id(b)) in seen or self.is_same(a, b):
                continue
            if ignores_counted and type(b) is int and self.is_counted(a):
                continue
            inner = self._paired_parts(a, b)
            if inner is None or len(seen) > _MOST_PAIRS:
                return None
            seen[id(a), id(b)] = a, b
            todo += inner
        return list(seen.values())

    def is_same(self, a: Any, b: Any) -> bool:
        """Tell whether two values stand for one object, or are equal plain data."""
        a, b = self.live(a), self.live(b)
        if type(a) is not tuple and raw.same_data(a, b):
            return True
        if type(a) is type(b) and raw.is_exactly(a, classmethod, staticmethod):
            return self.is_same(a.__func__, b.__func__)
        return (key := definition_key(a)) is not None and key == definition_key(b)

    def is_same_kind(self, a: Any, b: Any) -> bool:
        """Tell whether one could be updated to be like the other."""
        if raw.is_a(a, type) and raw.is_a(b, type):
            return raw.qualified_name(a) == raw.qualified_name(b)
        if not self.is_same(type(a), type(b)) and not self.is_same_kind(type(a), type(b)):
            return False
        if type(a) is FunctionType:
            first, second = a.__code__, b.__code__
            if (label := shapes.label(first)) and (other := shapes.label(second)):
                return label[1] == other[1] and first.co_freevars == second.co_freevars
            return (first.co_name, first.co_freevars) == (second.co_name, second.co_freevars)
        return True

    def summary(self, value: Any, depth: int = 2) -> Hashable:
        """Return a short form that is equal for objects which look alike on the surface."""
        value = self.live(value) if raw.is_a(value, type) else value
        if raw.is_plain(value):
            return repr(value)
        if raw.is_a(value, type):
            return raw.qualified_name(value)
        if type(value) is FunctionType:
            return value.__qualname__
        inner: Iterable[Any] = ()
        if depth and parts.is_transparent(value):
            inner = [*parts.items(value), *parts.fields(value).values()][:40]
        # Numbers are left out below the surface, since they often only count the objects.
        telling = (part for part in inner if type(part) is not int)
        return raw.name_of(type(value)), *(self.summary(part, depth - 1) for part in telling)

    def _paired_parts(self, a: Any, b: Any) -> list[tuple[Any, Any]] | None:
        """Return the pairs on which their likeness depends, or None if they differ anyway."""
        if raw.is_module(a) or not self.is_same_kind(a, b):
            return None
        pairs: list[tuple[Any, Any]] = []
        if type(a) is FunctionType:
            if definition_key(a) or not has_same_code(a, b):
                return None
        elif type(a) is BuiltinFunctionType:
            return [(a.__self__, b.__self__)] if a.__name__ == b.__name__ else None
        elif raw.is_a(a, type):
            pairs.append((a.__bases__, b.__bases__))
        elif parts.is_transparent(a):
            first, second = parts.items(a), parts.items(b)
            if len(first) != len(second):
                return None
            if raw.is_a(a, set) or raw.is_a(a, frozenset):
                first, second = (sorted(each, key=self._rank) for each in (first, second))
            pairs += zip(first, second, strict=True)
        elif type(a) is not _CACHE and not _have_same_native_value(a, b):
            return None
        first_fields, second_fields = attributes_of(a), attributes_of(b)
        if first_fields.keys() != second_fields.keys():
            return None
        return pairs + [(part, second_fields[name]) for name, part in first_fields.items()]

    def _rank(self, value: object) -> str:
        return repr(self.summary(value))


def has_same_code(a: FunctionType, b: FunctionType) -> bool:
    """Compare the code of two functions. Watched code follows edits by itself, so it is alike."""
    return bool(shapes.label(a.__code__)) or _behaviour(a.__code__) == _behaviour(b.__code__)


def _behaviour(code: CodeType) -> Hashable:
    consts = [_behaviour(c) if type(c) is CodeType else repr(c) for c in code.co_consts]
    return code.co_code, code.co_names, code.co_varnames, *consts


def _have_same_native_value(a: Any, b: Any) -> bool:
    """Compare the C part of two objects, if it is a scalar or a buffer."""
    base: Any = parts.native_base(type(a))
    if base in (str, bytes, int, float):
        return base.__eq__(a, b) is True
    if base in (io.StringIO, io.BytesIO) and not (a.closed or b.closed):
        return bool(base.getvalue(a) == base.getvalue(b) and base.tell(a) == base.tell(b))
    if base is ContextVar:  # its value belongs to a context, and is no part of it
        return bool(a.name == b.name)
    if raw.is_plain(a) or type(raw.class_attribute(type(a), "__buffer__")) is FunctionType:
        return False
    try:
        with memoryview(a) as first, memoryview(b) as second:
            is_alike = (first.format, first.shape) == (second.format, second.shape)
            return is_alike and first.tobytes() == second.tobytes()
    except (TypeError, ValueError):
        return False
