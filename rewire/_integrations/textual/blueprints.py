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

    def __init__(self, widget: Any, around: tuple[Any, ...] = ()) -> None:
        self.widget = ref(widget)
        self.identity = type(widget), widget.id
        self.children = [Blueprint(each, (*around, widget)) for each in widget._pending_children]
        self.held: list[Blueprint] = []
        """The widgets that it mounts in a way of its own, as tabs do. They count in its form."""
        given = {n: v for n, v in vars(widget).items() if n not in _machinery()}
        reducer = _Reducer((*around, widget, *widget._pending_children), self.held)
        try:
            self.form = hash((type(widget), reducer.form(given)))
        except Exception:  # as when another thread changes what it was given
            self.form = id(self)
        reactive = {name: value for name, value in given.items() if name.startswith(_REACTIVE)}
        self._values = {name: repr(v) for name, v in reactive.items() if is_plain_data(v)}

    def is_of(self, widget: object) -> bool:
        return self.widget() is widget

    def walk(self) -> Iterator[Blueprint]:
        yield self
        for each in (*self.children, *self.held):
            yield from each.walk()

    def carry_state(self, live: Any, new: Blueprint) -> None:
        """Give a successor the plain reactive values of its own class, unless they are edited."""
        for key, value in list(vars(live).items()):
            name = key.removeprefix(_REACTIVE)
            is_own = name != key and name not in sys.modules["textual.widget"].Widget._reactives
            if is_own and not name.startswith("_") and is_plain_data(value):
                if self._values.get(key) == new._values.get(key):
                    vars(new.widget())[key] = value


@cache
def _machinery() -> frozenset[str]:
    """Name the attributes that say nothing of what a widget was given, such as its queues."""
    pump = sys.modules["textual.message_pump"].MessagePump()
    return _COUNTERS.union(vars(pump), ["_pending_children"])


class _Reducer:
    """Reduces what one widget was given to something hashable."""

    def __init__(self, known: tuple[Any, ...], held: list[Blueprint]) -> None:
        self._known, self._held = known, held
        # The values are kept, or a later temporary could get the id of one.
        self._seen: dict[int, object] = {id(each): each for each in known}

    def form(self, value: Any, depth: int = 0) -> object:
        """Return the form of a value. What lies too deep counts by its class alone."""
        kind = type(value)
        if kind is float and any(abs(value - clock()) < 10 for clock in _CLOCKS):
            return kind  # the time at which it was made
        if is_plain_data(value):
            return repr(value)
        if any(derives_from(kind, each) for each in (type, Enum, ModuleType)):
            return id(value)
        if kind in (FunctionType, MethodType):
            return value.__qualname__
        if id(value) in self._seen or depth > _DEEPEST or len(self._seen) > _MOST_PARTS:
            return kind
        self._seen[id(value)] = value
        if derives_from(kind, sys.modules["textual.dom"].DOMNode):
            if value._task or not hasattr(value, "_pending_children"):  # it runs already
                return id(value)
            self._held.append(Blueprint(value, self._known))
            return self._held[-1].form
        if derives_from(kind, set):
            return frozenset(self.form(each, depth + 1) for each in islice(value, _MOST_PARTS))
        if derives_from(kind, dict):
            parts = [part for pair in islice(dict.items(value), _MOST_PARTS) for part in pair]
        elif derives_from(kind, list) or derives_from(kind, tuple):
            parts = value[:_MOST_PARTS]
        else:
            slots = [name for cls in kind.__mro__ for name in vars(cls).get("__slots__", ())]
            if not (slots or raw_attributes(value)):  # compiled code keeps it, as it does an array
                return kind, _ADDRESS.sub("", repr(value))
            parts = [raw_attributes(value), *(getattr(value, name, None) for name in slots)]
        return kind, *(self.form(part, depth + 1) for part in parts)
