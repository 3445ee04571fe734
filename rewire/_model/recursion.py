"""Raises the recursion limit while rewire works on very deeply nested syntax.

A sum of a thousand terms is a tree a thousand levels deep. Walking it recurses, in our code and in
`ast`, `copy` and `compile`. Ordinary source leaves the limit alone.
"""

import sys
from _thread import allocate_lock
from collections.abc import Iterator
from contextlib import contextmanager

DEEPEST_USUAL_SYNTAX = 60
_FRAMES_PER_LEVEL = 8

_lock = allocate_lock()
_scopes = 0
_limits: tuple[int, int] | None = None  # the program's own, and ours


@contextmanager
def limit_restored() -> Iterator[None]:
    """Let the block raise the limit, and put it back when the last such block ends."""
    global _scopes, _limits
    with _lock:
        _scopes += 1
    try:
        yield
    finally:
        with _lock:
            _scopes -= 1
            if _limits and not _scopes:
                if sys.getrecursionlimit() == _limits[1]:  # unless the program has set its own
                    sys.setrecursionlimit(_limits[0])
                _limits = None


def make_room(depth: int) -> None:
    """Allow for syntax of this depth, until the enclosing `limit_restored` ends."""
    global _limits
    if depth > DEEPEST_USUAL_SYNTAX and _scopes:
        with _lock:
            own, ours = _limits or (sys.getrecursionlimit(), 0)
            _limits = own, max(ours, own + _FRAMES_PER_LEVEL * depth)
            sys.setrecursionlimit(_limits[1])
