"""Looks into the libraries that the program has imported."""

from __future__ import annotations

import sys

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
