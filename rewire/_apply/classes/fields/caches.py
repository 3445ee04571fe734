"""Caches that hold instances which an edit has left without an attribute.

Such an instance would fail in the new code each time the cache handed it out, while to lose it
costs only the time to make another.
"""

import gc
import re
from itertools import islice
from types import FunctionType
from typing import Any

from rewire._apply.classes import stores
from rewire._apply.functions.swap import CACHE
from rewire._apply.journal.transaction import Transaction
from rewire._loading import registry
from rewire._loading.registry import LoadedModule
from rewire._model import raw
from rewire._model.events import Change

_DEEPEST = 4
_MOST_OBJECTS = 2000


def empty_those_holding(transaction: Transaction, cls: type) -> None:
    for module in registry.modules():
        for name, value in list(module.namespace.items()):
            line = _filled_at(module, name, value)
            if line and _holds(value, cls):
                method = "cache_clear" if type(value) is CACHE else "clear"
                transaction.after_commit(raw.class_attribute(type(value), method), value)
                change = Change("changed", "value", module.name, name, module.filename, line)
                transaction.change([change])


def _filled_at(module: LoadedModule, name: object, value: object) -> int:
    """The line of the module that fills it again; 0 if it is no cache, or another module's."""
    if type(value) is CACHE:
        function = raw.own_dict(value).get("__wrapped__")
        if type(function) is FunctionType and function.__globals__ is module.namespace:
            return function.__code__.co_firstlineno
    if type(name) is not str or "cache" not in name.lower():
        return 0
    if not callable(raw.class_attribute(type(value), "clear")):
        return 0
    source = module.source
    store = rf"^[ \t]+.*\b{re.escape(name)}(\[.*\] *=[^=]|\.setdefault\()"
    found = re.search(store.encode(), source, re.MULTILINE)
    return source.count(b"\n", 0, found.start()) + 1 if found else 0


def _holds(cache: object, cls: type) -> bool:
    level: list[Any] = [cache]
    for _ in range(_DEEPEST):
        data = (v for v in gc.get_referents(*level) if not (_is_code(v) or raw.is_module(v)))
        level = list(islice(data, _MOST_OBJECTS))
        if any(stores.derives_from(type(value), cls) for value in level):
            return True
    return False


def _is_code(value: object) -> bool:
    return type(value) is FunctionType or raw.is_a(value, type)
