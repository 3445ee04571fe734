"""Modules as flat text, so that those of two processes can be compared."""

import functools
import re
import sys
from collections.abc import Iterator
from types import FunctionType, MethodType, ModuleType
from typing import Any

DEEPEST = 4
MOST_ITEMS = 300
# The interpreter's own bookkeeping and caches, and what pytest or a call may leave behind.
IGNORED = {
    *("__builtins__", "__cached__", "__file__", "__loader__", "__path__", "__spec__", "__dict__"),
    *("__weakref__", "__warningregistry__", "__slotnames__", "_abc_impl", "__static_attributes__"),
}
WRAPPERS = {
    property: ("fget", "fset", "fdel"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    MethodType: ("__func__",),
    functools.partial: ("func", "args", "keywords"),
}
Facts = Iterator[tuple[str, str]]


def describe(modules: list[ModuleType]) -> dict[str, str]:
    """Keys are `module:name`, followed by the way from there to a part of the value."""
    facts: dict[str, str] = {}
    for module in modules:
        for name, value in _attributes(module):
            if sys.modules.get(f"{module.__name__}.{name}", facts) is not value:
                depth = DEEPEST if _is_imported(value, name, module) else 0
                facts.update(_facts(f"{module.__name__}:{name}", value, depth, module.__name__))
    return facts


def _is_imported(value: Any, name: str, module: ModuleType) -> bool:
    """Then it is described where it is defined."""
    if not (type(value) is FunctionType or issubclass(type(value), type)):
        return False
    home = sys.modules.get(str(value.__module__), module)
    return home is not module and vars(home).get(name) is value


def _attributes(value: object) -> list[tuple[str, Any]]:
    try:
        found = (
            vars(value)
            if issubclass(type(value), type)
            else object.__getattribute__(value, "__dict__")
        )
    except (AttributeError, ReferenceError):
        return []
    items = ((name, _unveiled(each)) for name, each in list(found.items()))
    return [
        (name, each)
        for name, each in items
        if name not in IGNORED
        and type(each).__name__ != "Missing"
        and not str(name).startswith(("__rewire_", "__changed_"))
        and not (name == "__annotations__" and not each)
    ]


def _unveiled(value: Any) -> Any:
    """rewire leaves descriptors in a class, to serve the instances that lack a new attribute."""
    kind = type(value)
    if str(kind.__module__).startswith("rewire.") and kind.__name__ in ("LateAttribute", "Slot"):
        return value.default if kind.__name__ == "LateAttribute" else functools.partial.func
    return value


def _label(value: Any) -> str:
    kind = type(value)
    if issubclass(kind, type):
        home = sys.modules.get(str(value.__module__))
        current = vars(home).get(value.__qualname__, value) if home else value
        return f"class {value.__module__}.{value.__qualname__}" + " (a double)" * (
            current is not value
        )
    if kind is FunctionType:
        return f"def {value.__module__}.{value.__qualname__}"
    if kind is ModuleType:
        return f"module {value.__name__}"
    if kind in (set, frozenset):
        return f"{kind.__name__} {sorted(map(_label, value))}"
    if kind is tuple:
        return f"({', '.join(map(_label, value))})"
    if kind is re.Pattern:
        return f"pattern {value.pattern!r} {value.flags}"
    if kind in (str, bytes, int, float, bool, type(None)) or kind.__module__ in ("typing", "types"):
        return re.sub(r" at 0x\w+", "", repr(value))
    return f"instance of {_label(kind)}"


def _facts(path: str, value: Any, depth: int, module: str) -> Facts:
    yield path, _label(value)
    if depth < DEEPEST:
        for step, part in _parts(path, value, depth, module):
            yield from _facts(path + step, part, depth + 1, module)


def _parts(path: str, value: Any, depth: int, module: str) -> Iterator[tuple[str, object]]:
    kind = type(value)
    if kind in (ModuleType, str, int) or kind.__module__ in ("typing", "logging"):
        return
    if issubclass(kind, type):
        if depth > 1 or (depth and value.__module__ != module):
            return
        yield ".__bases__", value.__bases__
        yield ".__class__", (kind,)
    elif kind is FunctionType:
        code = value.__code__
        count = code.co_argcount + code.co_kwonlyargcount + (code.co_flags & 12).bit_count()
        yield " takes", (*code.co_varnames[:count], code.co_argcount, code.co_posonlyargcount)
        for name in ("__defaults__", "__kwdefaults__", "__annotations__", "__doc__"):
            yield f".{name}", getattr(value, name) or None
    elif issubclass(kind, dict):
        if not path.endswith("__annotations__"):
            yield " keys", _label(tuple(dict.keys(value)))
        items = list(dict.items(value))[:MOST_ITEMS]
        yield from ((f"[{_label(key)}]", item) for key, item in items)
    elif kind is list or issubclass(kind, tuple):
        items = list((list if kind is list else tuple).__iter__(value))[:MOST_ITEMS]
        yield from ((f"[{index}]", item) for index, item in enumerate(items))
    yield from ((f".{name}", getattr(value, name)) for name in WRAPPERS.get(kind, ()))
    if kind not in WRAPPERS:
        yield from ((f".{name}", each) for name, each in _attributes(value))
