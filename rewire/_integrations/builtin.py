"""What the built-in plugins have beyond the public interface: a library to attach to."""

from __future__ import annotations

import sys
from functools import wraps

from rewire._integrations.interface import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import FrameType
    from typing import Any, ClassVar

    from rewire._integrations import Plugins

_ABSENT = object()


class Builtin(Plugin):
    def __init__(self, plugins: Plugins) -> None:
        self.plugins = plugins
        self._patches: list[tuple[object, str, object, object]] = []

    def attach(self, library: Any) -> None:
        """The program has imported the library. To raise here is to say that it is unsupported."""

    def class_kinds(self) -> list[Any]:
        """Adapters for the classes that the library builds from their bodies."""
        return []

    def patch(self, holder: object, name: str, value: object) -> None:
        """Set an attribute of a class or module until rewire is stopped."""
        self._patches.append((holder, name, vars(holder).get(name, _ABSENT), value))
        setattr(holder, name, value)

    def wrap(self, holder: object, name: str, around: Callable[..., Any]) -> None:
        """Have calls of a function or method go to `around(original, *args, **kwargs)`."""
        original = getattr(holder, name)

        @wraps(original)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            return around(original, *args, **kwargs)

        self.patch(holder, name, wrapper)

    def close(self) -> None:
        while self._patches:
            holder, name, original, ours = self._patches.pop()
            if vars(holder).get(name) is not ours:  # someone else has wrapped it in turn
                continue
            if original is _ABSENT:
                delattr(holder, name)
            else:
                setattr(holder, name, original)


class Lasting(Builtin):
    """Rewritten functions outlive the session, and so must what lets a library read them."""

    _patched: ClassVar[list[object]] = []

    def attach(self, library: Any) -> None:
        if not any(library is each for each in self._patched):
            self.patch_library(library)
            self._patched.append(library)

    def patch_library(self, library: Any) -> None:
        raise NotImplementedError

    def close(self) -> None:
        pass


def require(holder: object, *names: str) -> None:
    """For private parts of a library, which any release may take away."""
    if missing := [name for name in names if not hasattr(holder, name)]:
        label = getattr(holder, "__name__", type(holder).__name__)
        raise NotImplementedError(f"this version's {label} has no {', '.join(missing)}")


def being_imported() -> str | None:
    """The module whose import the reload under way has caused, if the caller is inside one."""
    frame: FrameType | None = sys._getframe()
    while frame and not str(frame.f_globals.get("__name__")).startswith("rewire._apply."):
        caller = frame.f_back
        if frame.f_code.co_name == "<module>" and caller:
            if caller.f_code.co_filename.startswith("<frozen importlib"):
                return frame.f_globals.get("__name__")
        frame = caller
    return None
