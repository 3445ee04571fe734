"""Our background threads. The program's `threading` does not list them or wait for them."""

from __future__ import annotations

import _thread
import sys
import time
from _thread import allocate_lock, get_ident, start_new_thread

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_BRISK_INTERVAL = 0.0001

_running: set[Task] = set()


class Signal:
    """An event that is set once."""

    def __init__(self) -> None:
        self._lock = allocate_lock()
        self._lock.acquire()
        self._unset = [True]

    def set(self) -> None:
        try:
            self._unset.pop()  # atomic, so only one thread gets to release
        except IndexError:
            return
        self._lock.release()

    def is_set(self) -> bool:
        return not self._unset

    def wait(self, seconds: float = -1) -> bool:
        if self._unset and self._lock.acquire(timeout=seconds):
            self._lock.release()
        return not self._unset


class Task:
    """A function in a thread of its own. It is expected to end soon after `cancelled` is set."""

    def __init__(self, work: Callable[[Task], object]) -> None:
        self.cancelled = Signal()
        self.ended = Signal()
        self.ident: int | None = None
        self._work = work

    def start(self) -> bool:
        """False where there are no threads, or while the interpreter shuts down."""
        _running.add(self)
        try:
            start_new_thread(self._run, ())
        except RuntimeError:
            _running.discard(self)
            self.ended.set()
            return False
        return True

    def _run(self) -> None:
        self.ident = get_ident()
        try:
            self._work(self)
        finally:
            # If the user's code logged from this thread, `threading` would list it for ever.
            getattr(sys.modules.get("threading"), "_active", {}).pop(self.ident, None)
            self.ended.set()
            _running.discard(self)

    def stop(self, seconds: float) -> None:
        self.cancelled.set()
        if self.ident != get_ident():
            self.ended.wait(seconds)


def in_background() -> bool:
    ident = get_ident()
    return any(task.ident == ident for task in list(_running))


def wait_for_tasks(seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for task in list(_running):
        if task.ident != get_ident():
            task.ended.wait(max(0, deadline - time.monotonic()))


def forget_tasks() -> None:
    """For the child of a fork, which has none of its parent's threads."""
    _running.clear()
    brisk.forget()


def prepare() -> None:
    """Call in the main thread before any task runs."""
    if not hasattr(_thread, "_get_main_thread_ident"):
        # Before 3.13 the first thread to import `threading` is taken for the main thread.
        from rewire._own_imports import shadows

        if "threading" not in (hidden := shadows.hidden_names()) and not (
            hidden and shadows.needs_any("threading", hidden)
        ):
            __import__("threading", None, None, [])


class _Brisk:
    """Shortens the GIL's time slice while we work.

    Every file that we touch hands the GIL to a busy program for a whole slice. At the usual 5 ms,
    the imports behind the first reload would take seconds.
    """

    def __init__(self) -> None:
        self._lock = allocate_lock()
        self._users = 0
        self._usual = self._ours = 0.0

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._usual = sys.getswitchinterval()
                sys.setswitchinterval(min(self._usual, _BRISK_INTERVAL))
                self._ours = sys.getswitchinterval()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            if self._users == 1 and sys.getswitchinterval() == self._ours:
                # The interval is cut to whole microseconds, which could lose one each time.
                sys.setswitchinterval(self._usual + 1e-7)
            self._users = max(0, self._users - 1)

    def forget(self) -> None:
        self._lock = allocate_lock()
        self._users = min(self._users, 1)
        self.__exit__()


brisk = _Brisk()
