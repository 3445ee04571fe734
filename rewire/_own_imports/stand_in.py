"""Puts our private `typing` under its real name while our modules load.

`Generic` and `TypeVar` are written in C, and they and `dataclasses` look for `typing` in
`sys.modules`, whoever calls them. They must not find the program's, nor start to import it.
"""

import sys
from _thread import allocate_lock, get_ident

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_lock = allocate_lock()
_using_threads: set[int] = set()


class _StandIn:
    """Acts as our `typing` in a thread that loads our modules, and as the program's in others."""

    def __init__(self, ours: "Callable[[], object]", theirs: "Any") -> None:
        self._rewire_ours = ours
        self._rewire_theirs = theirs

    def __getattr__(self, name: str) -> "Any":
        theirs = None if get_ident() in _using_threads else self._rewire_theirs
        return getattr(theirs or self._rewire_ours(), name)


def acquire(ours: "Callable[[], object]") -> None:
    with _lock:
        if not _using_threads:
            sys.modules["typing"] = _StandIn(ours, sys.modules.get("typing"))  # type: ignore[assignment]
        _using_threads.add(get_ident())


def release() -> None:
    if get_ident() not in _using_threads:
        return
    with _lock:
        _using_threads.discard(get_ident())
        standing: Any = sys.modules.get("typing")
        if not _using_threads and type(standing) is _StandIn:
            if standing._rewire_theirs is None:
                del sys.modules["typing"]
            else:
                sys.modules["typing"] = standing._rewire_theirs
