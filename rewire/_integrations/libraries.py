"""Looks into the libraries that the program has imported."""

from __future__ import annotations

import sys
from functools import partial
from types import MethodType

from rewire._integrations import PLUGINS_BY_LIBRARY
from rewire.extension import raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def require(holder: object, *names: str) -> None:
    """Raise unless a library has these private parts, which any release may take away."""
    if missing := [name for name in names if not hasattr(holder, name)]:
        label = getattr(holder, "__name__", type(holder).__name__)
        raise NotImplementedError(f"this version's {label} has no {', '.join(missing)}")


def loaded(module: str, name: str) -> Any:
    """Return a name from a module without importing it, or None if either is absent."""
    return getattr(sys.modules.get(module), "__dict__", {}).get(name)


def derives_from(cls: type, base: object) -> bool:
    """Answer `issubclass` from the MRO alone, for a base that may be None."""
    return any(each is base for each in type.__dict__["__mro__"].__get__(cls))


def is_of(value: object, *bases: object) -> bool:
    """Tell whether a value is a subclass or an instance of one of the bases."""
    cls: Any = value if derives_from(type(value), type) else type(value)
    return any(derives_from(cls, base) for base in bases)


def unwrapped(value: Any) -> list[Any]:
    """Return a callable and all that it wraps, the innermost last."""
    layers = [value]
    while len(layers) < 32:
        if type(value) is partial:
            value = value.func
        elif type(value) is MethodType:
            value = value.__func__
        elif (value := raw_attributes(value).get("__wrapped__")) is None:
            break
        layers.append(value)
    return layers


def copies_served_by(plugin_module: str) -> list[str]:
    """Name the modules whose import loads a plugin: a library, and the copies that others carry."""
    targets = PLUGINS_BY_LIBRARY.items()
    return [name for name, target in targets if target.partition(":")[0] == plugin_module]
