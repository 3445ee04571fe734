"""Empties the standard library's caches of the functions that may call edited code."""

import functools
import sys
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from gc import get_referents
from types import CodeType, FunctionType
from typing import Any

from rewire._apply.journal.transaction import Transaction
from rewire._bytecode import shapes
from rewire._loading import registry, summary
from rewire._model import hierarchy, parts, raw
from rewire._model.notes import Code

_CACHE: Any = type(functools.cache(id))
_MAKERS = {"cache", "lru_cache"}  # their names in `functools`
_MOST_FUNCTIONS = 2000


@dataclass(eq=False)
class _Cache:
    """A cache with results in it, and what its function can get at."""

    wrapper: Any
    namespace: dict[str, Any]
    name: str
    function: FunctionType
    calls: dict[int, str]
    reads: list[tuple[str, object]]


class Caches:
    """Finds the caches that a batch reaches, and empties those that hold no state."""

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._reached: dict[_Cache, None] = {}

    def find(
        self, functions: Collection[int], is_suspect: Callable[[str, object], bool]
    ) -> Iterator[tuple[dict[str, Any], str, object]]:
        """Yield each further cache that may hold the results of these functions or values."""
        for cache in self._all:
            if cache not in self._reached:
                calls_one = any(key in functions for key in cache.calls)
                if calls_one or any(is_suspect(*read) for read in cache.reads):
                    self._reached[cache] = None
                    yield cache.namespace, cache.name, cache.wrapper

    def empty(self) -> None:
        """Have them emptied before any statement runs, and again when the batch ends."""
        transaction = self._transaction
        for cache in self._reached:
            if all(map(_is_data, _results(cache.wrapper))):
                transaction.user_code.before_first(cache.wrapper.cache_clear)
                transaction.journal.at_end(cache.wrapper.cache_clear)

    def name_the_others(self, edited: Collection[int]) -> None:
        """Name the caches of objects. One may be the program's only model or connection."""
        values = self._transaction.values
        rebound = {name for _, name in values.published}
        for cache in self._reached:
            own, *others = cache.calls
            causes = [cache.calls[key] for key in others if key in edited]
            causes += [n for n, old in cache.reads if n in rebound and values.has_held(n, old)]
            if causes and own not in edited and not all(map(_is_data, _results(cache.wrapper))):
                code = cache.function.__code__
                reason = f"stale: its cache holds objects that were made with the old `{causes[0]}`"
                advice = "edit this function to clear the cache"
                place = code.co_qualname, code.co_filename, code.co_firstlineno
                self._transaction.report.note(Code.STALE_CACHE.note(*place, reason, advice))

    @functools.cached_property
    def _all(self) -> list[_Cache]:
        found: dict[int, _Cache] = {}
        for module in registry.modules():
            if summary.mentions_any(module.summary, _MAKERS):
                for name, owner, wrapper in _wrappers_in(module.namespace):
                    function = raw.own_dict(wrapper).get("__wrapped__")
                    if type(function) is FunctionType and shapes.label(function.__code__):
                        if id(wrapper) not in found and wrapper.cache_info().currsize:
                            reach = _reach_of(function, owner)
                            found[id(wrapper)] = _Cache(
                                wrapper, module.namespace, name, function, *reach
                            )
        return list(found.values())


def _wrappers_in(namespace: dict[str, Any]) -> Iterator[tuple[str, type | None, Any]]:
    for name, value in list(namespace.items()):
        if type(value) is _CACHE:
            yield name, None, value
        elif raw.is_a(value, type):
            for attribute, member in list(raw.class_dict(value).items()):
                if type(inner := _unwrapped(member)) is _CACHE:
                    yield attribute, value, inner


def _unwrapped(value: Any) -> Any:
    if raw.is_exactly(value, staticmethod, classmethod):
        return value.__func__
    return value.fget if type(value) is property else value


def _reach_of(
    start: FunctionType, owner: type | None
) -> tuple[dict[int, str], list[tuple[str, object]]]:
    """Follow the names in a function through the live modules and classes that they lead to."""
    calls: dict[int, str] = {}
    reads: list[tuple[str, object]] = []
    todo: list[tuple[Any, type | None]] = [(start, owner)]
    while todo and len(calls) < _MOST_FUNCTIONS:
        function, cls = todo.pop()
        function = _unwrapped(function)
        if "__wrapped__" in (attributes := raw.own_dict(function)):
            todo.append((attributes["__wrapped__"], cls))
        label = shapes.label(function.__code__) if type(function) is FunctionType else None
        if not label or shapes.function_key(*label) in calls:
            continue
        names: set[str] = set()
        for code in _codes_in(function.__code__):
            names.update(code.co_names)
            if inner := shapes.label(code):
                calls[shapes.function_key(*inner)] = code.co_qualname
        found = [(n, function.__globals__[n]) for n in names if n in function.__globals__]
        for _, holder in [*found, ("", cls)]:
            if raw.is_module(holder):
                found += [(n, vars(holder)[n]) for n in names if n in vars(holder)]
        for _, holder in [*found, ("", cls)]:
            if not (raw.is_module(holder) or raw.is_plain(holder)):
                kind = holder if raw.is_a(holder, type) else type(holder)
                members = [(n, raw.class_attribute(kind, n)) for n in (*names, "__init__")]
                todo += [(value, kind) for _, value in members if value is not raw.MISSING]
                reads += [pair for pair in members if pair[1] is not raw.MISSING]
        reads += found
        todo += [(value, None) for _, value in found if not raw.is_a(value, type)]
    return calls, reads


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for child in shapes.nested(code):
        yield from _codes_in(child)


def _results(wrapper: Any) -> list[object]:
    held = [each for each in get_referents(wrapper) if each is not _CACHE]
    end = next(at for at, each in enumerate(held) if each is wrapper.__wrapped__)
    table_at = max(at for at, v in enumerate(held) if type(v) is dict and v is not vars(wrapper))
    if wrapper.cache_info().maxsize is None:
        return list(held[table_at].values())
    return held[1 : min(end, table_at) : 3]  # each link of its list shows key, result and class


def _is_named(cls: type) -> bool:
    first, *rest = raw.qualified_name(cls).split(".")
    home = sys.modules.get(type.__dict__["__module__"].__get__(cls))
    return raw.resolve(raw.own_dict(home).get(first), tuple(rest)) is cls


def _is_data(value: object, depth: int = 4) -> bool:
    if raw.is_plain(value):
        return True
    if raw.is_a(value, type):  # one that it has only looked up, or a trial's
        return _is_named(value) or raw.class_dict(value).get("__module__") is hierarchy.GONE
    is_container = raw.is_container(value) or type(value) is tuple
    return bool(depth) and is_container and all(_is_data(v, depth - 1) for v in parts.items(value))
