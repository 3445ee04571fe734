"""Describes a widget as `compose` gave it, so that a later one can be compared with that."""

from __future__ import annotations

import re
import sys
import time
from enum import Enum
from functools import cache
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from weakref import ref

from rewire._integrations.libraries import derives_from
from rewire.extension import is_plain_data, raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

_DEEPEST = 8
_MOST_PARTS = 2000
_ADDRESS = re.compile("0x[0-9a-fA-F]+")
_COUNTERS = frozenset({"sort_order", "_color_offset"})  # they number the widgets that are made
_CLOCKS = time.monotonic, time.perf_counter, time.time
_REACTIVE = "_reactive_"


class Blueprint:
    """Holds a hash of all that a widget was given, and the blueprints of its children."""

    def __init__(self, widget: Any) -> None:
        self.widget = ref(widget)
        self.identity = type(widget), widget.id
        self.children = [Blueprint(each) for each in widget._pending_children]
        given = {n: v for n, v in _settings(widget).items() if n != "_pending_children"}
        try:
            self.form = hash((type(widget), _form(given, {id(widget): widget}, 0)))
        except Exception:  # as when another thread changes what it was given
            self.form = id(self)
        self._values = {n: v for n, v in given.items() if n.startswith(_REACTIVE)}

    def is_of(self, widget: object) -> bool:
        return self.widget() is widget

    def walk(self) -> Iterator[Blueprint]:
        yield self
        for child in self.children:
            yield from child.walk()

    def carry_state(self, live: Any, new: Blueprint) -> None:
        """Give a successor the public reactive values that have changed, unless the edit does."""
        for key, value in list(vars(live).items()):
            name = key.removeprefix(_REACTIVE)
            is_own = name != key and name not in sys.modules["textual.widget"].Widget._reactives
            if is_own and not name.startswith("_") and is_plain_data(value):
                if _form(self._values.get(key), {}, 0) == _form(new._values.get(key), {}, 0):
                    vars(new.widget())[key] = value


@cache
def _machinery() -> frozenset[str]:
    """Name the attributes that every node has for its messages, such as times and queues."""
    return _COUNTERS.union(vars(sys.modules["textual.message_pump"].MessagePump()))


def _settings(node: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(node).items() if name not in _machinery()}


def _form(value: Any, seen: dict[int, object], depth: int) -> object:
    """Reduce a value to something hashable. What lies too deep counts by its class alone."""
    kind = type(value)
    if kind is float and any(abs(value - clock()) < 10 for clock in _CLOCKS):
        return kind  # the time at which it was made
    if is_plain_data(value):
        return repr(value)
    if any(derives_from(kind, each) for each in (type, Enum, ModuleType)):
        return id(value)
    if kind in (FunctionType, MethodType):
        return value.__qualname__
    if id(value) in seen or depth > _DEEPEST or len(seen) > _MOST_PARTS:
        return kind
    seen[id(value)] = value  # held, or a later temporary could get its id
    if derives_from(kind, sys.modules["textual.dom"].DOMNode):
        return id(value) if value._task else (kind, _form(_settings(value), seen, depth))
    if derives_from(kind, set):
        return frozenset(_form(each, seen, depth + 1) for each in islice(value, _MOST_PARTS))
    if derives_from(kind, dict):
        parts = [part for pair in islice(dict.items(value), _MOST_PARTS) for part in pair]
    elif derives_from(kind, list) or derives_from(kind, tuple):
        parts = value[:_MOST_PARTS]
    else:
        slots = [name for cls in kind.__mro__ for name in vars(cls).get("__slots__", ())]
        if not (slots or raw_attributes(value)):  # compiled code keeps it, as it does an array
            return kind, _ADDRESS.sub("", repr(value))
        parts = [raw_attributes(value), *(getattr(value, name, None) for name in slots)]
    return kind, *(_form(part, seen, depth + 1) for part in parts)
