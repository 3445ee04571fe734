"""Our background threads. The program's `threading` does not list them or wait for them."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]  # `signal` would import enum
import _thread
import sys
import time
from _thread import allocate_lock, get_ident, start_new_thread

from rewire._own_imports import shadows

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_HAS_MASKS = hasattr(_signal, "pthread_sigmask")
_usual_mask = _signal.pthread_sigmask(_signal.SIG_BLOCK, ()) if _HAS_MASKS else ()
_running: set[Task] = set()
_leaving: list[int] = []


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
            if _HAS_MASKS:  # signals are for the program's threads
                _signal.pthread_sigmask(_signal.SIG_BLOCK, _signal.valid_signals())
            self._work(self)
        finally:
            # If the user's code logged from this thread, `threading` would list it for ever.
            getattr(sys.modules.get("threading"), "_active", {}).pop(self.ident, None)
            _leaving.append(_thread.get_native_id())
            del _leaving[:-8]
            self.ended.set()
            _running.discard(self)

    def stop(self, seconds: float) -> None:
        self.cancelled.set()
        if self.ident != get_ident():
            self.ended.wait(seconds)


def allow_signals() -> None:
    """Call before running the user's code, since a process that it starts inherits the mask."""
    if _HAS_MASKS:
        _signal.pthread_sigmask(_signal.SIG_SETMASK, _usual_mask)


def briskly(work: Callable[[], object]) -> None:
    """Do work that makes many system calls, at a fair pace even beside a busy program."""
    from rewire._watch.threads import ShortTurns

    turns = ShortTurns()
    turns.set(True)
    try:
        work()
    finally:
        turns.set(False)


def task_idents() -> set[int]:
    return {task.ident for task in list(_running) if task.ident is not None}


def in_background() -> bool:
    return get_ident() in task_idents()


def wait_for_tasks(seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for task in list(_running):
        if task.ident != get_ident():
            task.ended.wait(max(0, deadline - time.monotonic()))


def wait_until_gone() -> None:
    """A thread that has ended takes a moment to leave the count that `os.fork` warns by."""
    from rewire._watch.threads import await_exit

    while _leaving:
        await_exit(_leaving.pop())


def forget_tasks() -> None:
    """For the child of a fork, which has none of its parent's threads."""
    _running.clear()
    _leaving.clear()


def prepare() -> None:
    """Call in the main thread, before any task runs."""
    if sys.version_info < (3, 13) and "threading" not in sys.modules:
        # The first thread to import `threading` is taken for the main thread.
        hidden = shadows.hidden_names()
        if not (hidden and ("threading" in hidden or shadows.needs_any("threading", hidden))):
            __import__("threading", None, None, [])  # the list asks for the program's own
