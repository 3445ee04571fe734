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

from rewire._remote.channels.switchboard import switchboard
from rewire._remote.processes.parent import Parent
from rewire._remote.processes.workers import Workers
from rewire._session import threads
from rewire._session.session import Session

_PATIENCE = 5.0
_FORK_WARNING = (
    "ignore",
    re.compile("This process .* is multi-threaded"),
    DeprecationWarning,
    None,
    0,
)

_one_at_a_time = _thread.allocate_lock()
_latest: list["Fork"] = []


class Fork:
    """One fork. It is made just before it, and finished on both sides."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._exclusive = _one_at_a_time.acquire(timeout=_PATIENCE)
        session.reloader.pause()
        session.watching.pause()
        self._took_turn = self._wait_for_reload()
        switchboard.pause(_PATIENCE)
        threads.wait_for_tasks(0.1 if session.reloader.statement_timer else _PATIENCE)
        threads.wait_for_ended_threads()
        # Ours are not in the program's list, so one that is slow to leave does not count.
        listed = getattr(sys.modules.get("threading"), "_active", ())
        self._alone = _thread._count() == 0 or len(listed) <= 1
        _stop_excusing()
        try:
            self._ends: tuple[socket.socket, socket.socket] | None = socket.socketpair()
        except OSError:
            self._ends = None

    def _wait_for_reload(self) -> bool:
        reloader = self._session.reloader
        deadline = time.monotonic() + _PATIENCE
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
            Workers.of(session).adopt(self._ends[0], ready=True)
        if self._alone and sys.version_info >= (3, 12):
            # 3.13 counts the threads only after this hook, the last chance to start ours again.
            warnings.filters.insert(0, _FORK_WARNING)  # type: ignore[attr-defined]
            _latest[:] = [self]
            switchboard.later(0.5, self._stop_unless_superseded)
        if self._took_turn:
            session.reloader.release()
        session.reloader.resume()
        switchboard.resume()
        session.watching.resume()
        if self._exclusive:
            _one_at_a_time.release()

    def _stop_unless_superseded(self) -> None:
        """An earlier fork's timer may be due just as a later fork needs its excuse."""
        if self in _latest:
            _latest.clear()
            _stop_excusing()

    def in_child(self) -> None:
        global _one_at_a_time
        _one_at_a_time = _thread.allocate_lock()
        session = self._session
        threads.forget_tasks()
        switchboard.forget()
        Workers.forget()
        session.after_fork()
        if self._ends:
            self._ends[0].close()
            Parent(session, self._ends[1]).follow_after_fork()
        else:  # no descriptors were left
            session.stand_alone()


def _stop_excusing() -> None:
    with contextlib.suppress(ValueError):
        warnings.filters.remove(_FORK_WARNING)  # type: ignore[attr-defined]
