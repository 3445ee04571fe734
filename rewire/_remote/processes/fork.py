"""Carries a session through `os.fork`.

Our threads end before the fork. So the child inherits no lock that one of them held and no
half-applied reload, and Python has no reason to warn about forking a process with threads.
"""

import _thread
import contextlib
import re
import socket
import sys
import time
import warnings

from rewire._remote.channels.socket_loop import socket_loop
from rewire._remote.processes.parent import Parent
from rewire._remote.processes.workers import Workers
from rewire._session import threads
from rewire._session.session import Session

_TIMEOUT = 5.0
_FORK_WARNING = (
    "ignore",
    re.compile("This process .* is multi-threaded"),
    DeprecationWarning,
    None,
    0,
)

_fork_lock = _thread.allocate_lock()
_latest: list["Fork"] = []


class Fork:
    """Stops our threads just before one fork, and sets up both sides after it."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._has_fork_lock = _fork_lock.acquire(timeout=_TIMEOUT)
        session.reloader.pause()
        session.watching.pause()
        self._locked_reloader = self._wait_for_reload()
        socket_loop.pause(_TIMEOUT)
        threads.wait_for_tasks(0.1 if session.reloader.statement_timer else _TIMEOUT)
        threads.wait_for_ended_threads()
        # Ours are not in the program's list, so one that is slow to leave does not count.
        listed = getattr(sys.modules.get("threading"), "_active", ())
        self._has_one_thread = _thread._count() == 0 or len(listed) <= 1
        _remove_warning_filter()
        try:
            self._ends: tuple[socket.socket, socket.socket] | None = socket.socketpair()
        except OSError:
            self._ends = None

    def _wait_for_reload(self) -> bool:
        reloader = self._session.reloader
        deadline = time.monotonic() + _TIMEOUT
        while not reloader.is_locked_by_this_thread and time.monotonic() < deadline:
            if (timer := reloader.statement_timer) and timer.blocked:
                break
            if reloader.acquire(0.05):
                return True
        return False

    def in_parent(self) -> None:
        session = self._session
        if self._ends:
            self._ends[1].close()
            Workers.of(session).add(self._ends[0], ready=True)
        if self._has_one_thread and sys.version_info >= (3, 12):
            # 3.13 counts the threads only after this hook, the last chance to start ours again.
            warnings.filters.insert(0, _FORK_WARNING)  # type: ignore[attr-defined]
            _latest[:] = [self]
            socket_loop.later(0.5, self._remove_filter_unless_superseded)
        if self._locked_reloader:
            session.reloader.release()
        session.reloader.resume()
        socket_loop.resume()
        session.watching.resume()
        if self._has_fork_lock:
            _fork_lock.release()

    def _remove_filter_unless_superseded(self) -> None:
        """Stop hiding the warning about threads, unless a later fork now needs it hidden."""
        if self in _latest:
            _latest.clear()
            _remove_warning_filter()

    def in_child(self) -> None:
        global _fork_lock
        _fork_lock = _thread.allocate_lock()
        session = self._session
        threads.forget_tasks()
        socket_loop.forget()
        Workers.forget()
        session.after_fork()
        if self._ends:
            self._ends[0].close()
            Parent(session, self._ends[1]).follow_after_fork()
        else:  # no descriptors were left
            session.stand_alone()


def _remove_warning_filter() -> None:
    with contextlib.suppress(ValueError):
        warnings.filters.remove(_FORK_WARNING)  # type: ignore[attr-defined]
