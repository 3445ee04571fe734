"""Lends our private `typing` its real name while our modules load.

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
_borrowers: set[int] = set()


class _StandIn:
    """Ours for a thread that loads our modules, and the program's for any other."""

    def __init__(self, ours: "Callable[[], object]", theirs: "Any") -> None:
        self._rewire_ours = ours
        self._rewire_theirs = theirs

    def __getattr__(self, name: str) -> "Any":
        theirs = None if get_ident() in _borrowers else self._rewire_theirs
        return getattr(theirs or self._rewire_ours(), name)


def borrow(ours: "Callable[[], object]") -> None:
    with _lock:
        if not _borrowers:
            sys.modules["typing"] = _StandIn(ours, sys.modules.get("typing"))  # type: ignore[assignment]
        _borrowers.add(get_ident())


def give_back() -> None:
    if get_ident() not in _borrowers:
        return
    with _lock:
        _borrowers.discard(get_ident())
        standing: Any = sys.modules.get("typing")
        if not _borrowers and type(standing) is _StandIn:
            if standing._rewire_theirs is None:
                del sys.modules["typing"]
            else:
                sys.modules["typing"] = standing._rewire_theirs
