"""Finding a module's live functions and classes without searching the heap."""

import functools
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from itertools import islice
from types import FunctionType, MethodType
from typing import Any

from rewire._bytecode import shapes
from rewire._bytecode.definitions import Definition
from rewire._loading import registry, summary
from rewire._model import hierarchy, raw
from rewire._runtime.history import History
from rewire._runtime.members import is_made_for_one_call

_DEEPEST_WRAPPING = 16
# The walk through the program's data is a courtesy, and must not grow with the data.
_ITEMS_PER_CONTAINER = 100
_OBJECTS_IN_ALL = 1500

_PARTS: list[tuple[type, tuple[str, ...]]] = [
    (MethodType, ("__func__",)),
    (staticmethod, ("__func__",)),
    (classmethod, ("__func__",)),
    (property, ("fget", "fset", "fdel")),
    (functools.partial, ("func",)),
    (defaultdict, ("default_factory",)),
]
_SEQUENCES: tuple[Any, ...] = (list, tuple, set, frozenset, deque)
_LEAVES = {id(kind) for kind in (type(None), bool, int, float, str, bytes)}


class Finder:
    """Collects a module's functions and classes, and what wraps them, from its namespace."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._namespace = history.namespace
        self.functions: dict[str, list[FunctionType]] = defaultdict(list)
        self.wrappers: dict[FunctionType, list[object]] = {}
        self._classes: dict[str, list[type]] = defaultdict(list)
        self._seen: dict[int, object] = {}
        self._data: deque[object] = deque()
        for name, value in list(self._namespace.items()):
            # The interpreter's globals and ours lead far afield, and to no function of the user's.
            if type(value) is FunctionType or not _is_dunder(name):
                self._visit(value, ())
        for function in list(history.functions):
            if function not in self.wrappers:
                self._visit(function, ())

    def search_data(self) -> None:
        """Look into containers and instances too, where registering decorators put functions."""
        for _ in range(_OBJECTS_IN_ALL):
            if not self._data:
                break
            for item in _contents(self._data.popleft()):
                if len(self._seen) < 4 * _OBJECTS_IN_ALL or type(item) is FunctionType:
                    self._visit(item, ())
        self._data.clear()

    def search_importers(self, names: set[str]) -> None:
        """Look at what other modules made of these functions: wrappers, and caches around them."""
        read = {f"!{name}" for name in names}
        if not read:
            return
        for module in registry.modules():
            if module.namespace is not self._namespace and summary.mentions_any(
                module.summary, read
            ):
                for value in list(module.namespace.values()):
                    is_class = raw.is_a(value, type)
                    for member in list(raw.class_dict(value).values()) if is_class else [value]:
                        if _may_wrap(member):
                            self._visit(member, ())

    def search(self, heap: Iterable[object]) -> None:
        for function in [value for value in heap if type(value) is FunctionType]:
            if not is_made_for_one_call(function):
                self._adopt(function)

    def classes(self, definition: Definition) -> list[type]:
        """Return the live classes that a class statement made, even those out of sight."""
        found = self._classes[definition.code.co_qualname]
        if definition.is_local or not found:
            for cls in self._all_classes:
                if raw.qualified_name(cls) == definition.code.co_qualname:
                    self._visit(cls, ())
        return found

    def classes_in_sight(self, definition: Definition) -> list[type]:
        return self._classes[definition.code.co_qualname]

    @functools.cached_property
    def _all_classes(self) -> list[type]:
        return hierarchy.classes_under(object)

    def _visit(self, value: Any, holders: tuple[object, ...]) -> None:
        if id(type(value)) in _LEAVES:
            return
        if type(value) is FunctionType and self._adopt(value):
            known = self.wrappers[value]
            known += [holder for holder in holders if not any(holder is each for each in known)]
        if id(value) in self._seen and not (holders and type(value) is FunctionType):
            return
        if len(holders) > _DEEPEST_WRAPPING or any(value is holder for holder in holders):
            return
        is_new = id(value) not in self._seen
        self._seen[id(value)] = value
        if raw.is_a(value, type):
            self._visit_class(value)
        elif not raw.is_module(value):
            for inner in _wrapped(value):
                if is_new or len(holders) < 3:
                    self._visit(inner, (*holders, value))
            if is_new:
                self._data.append(value)

    def _visit_class(self, cls: type) -> None:
        attributes = list(raw.class_dict(cls).values())
        name = raw.qualified_name(cls)
        if not self._is_ours(cls, name, attributes):
            return
        self._classes[name].append(cls)
        for value in attributes:
            self._visit(value, ())

    def _is_ours(self, cls: type, name: str, attributes: list[object]) -> bool:
        module = raw.class_dict(cls).get("__module__")
        if type(module) is not str:
            return False
        # Libraries move classes to their public module, and then only the methods tell.
        return module == self._namespace.get("__name__") or any(
            type(value) is FunctionType
            and value.__globals__ is self._namespace
            and value.__code__.co_qualname.startswith(name + ".")
            for value in attributes
        )

    def _adopt(self, function: FunctionType) -> bool:
        if function.__globals__ is not self._namespace:
            return False
        if function not in self.wrappers:
            label = shapes.label(function.__code__)
            if not label or label[0] not in self._history.versions:
                return False
            self.wrappers[function] = []
            self.functions[label[1]].append(function)
            self._history.functions.add(function)
            self._history.track(function.__code__)
        return True


def _is_dunder(name: object) -> bool:
    return type(name) is str and name.startswith("__") and name.endswith("__")


def _wrapped(value: Any) -> Iterator[object]:
    """Return the callables that a decorator's result may have been made from."""
    if type(value) is FunctionType:
        parts = [*value.__dict__.values(), *map(raw.cell_value, value.__closure__ or ())]
    else:
        parts = list(islice(raw.own_dict(value).values(), _ITEMS_PER_CONTAINER))
        for kind, names in _PARTS:
            if raw.is_a(value, kind):
                parts += [kind.__dict__[name].__get__(value) for name in names]
    return (part for part in parts if _may_wrap(part))


def _may_wrap(value: object) -> bool:
    kind = type(value)
    return (
        (callable(value) and not raw.is_a(value, type)) or kind is classmethod or kind is property
    )


def _contents(value: Any) -> list[object]:
    found = list(islice(raw.own_dict(value).values(), _ITEMS_PER_CONTAINER))
    if type(value) is FunctionType:
        found += [*map(raw.cell_value, value.__closure__ or ()), *(value.__defaults__ or ())]
    elif raw.is_a(value, dict):
        found += islice(dict.values(value), _ITEMS_PER_CONTAINER)
    elif kind := next((kind for kind in _SEQUENCES if raw.is_a(value, kind)), None):
        found += islice(kind.__iter__(value), _ITEMS_PER_CONTAINER)
    return found
