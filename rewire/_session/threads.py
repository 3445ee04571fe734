"""Runs rewire's background threads, which the program's `threading` neither lists nor waits for."""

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
_ended_native_ids: list[int] = []


class OneTimeEvent:
    """Lets threads wait for something that happens once, without importing `threading`."""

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
    """Runs a function in a thread of its own.

    The function is expected to end soon after `cancelled` is set.
    """

    def __init__(self, work: Callable[[Task], object]) -> None:
        self.cancelled = OneTimeEvent()
        self.ended = OneTimeEvent()
        self.ident: int | None = None
        self._work = work

    def start(self) -> bool:
        """Start the thread. Return False where there are none, or as the interpreter shuts down."""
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
            _ended_native_ids.append(_thread.get_native_id())
            del _ended_native_ids[:-8]
            self.ended.set()
            _running.discard(self)

    def stop(self, seconds: float) -> None:
        self.cancelled.set()
        if self.ident != get_ident():
            self.ended.wait(seconds)


def allow_signals() -> None:
    """Unblock signals in this thread.

    Call it before running the user's code, since a process that it starts inherits the mask.
    """
    if _HAS_MASKS:
        _signal.pthread_sigmask(_signal.SIG_SETMASK, _usual_mask)


def run_with_short_switch_interval(work: Callable[[], object]) -> None:
    """Run work that makes many system calls, at a fair pace even beside a busy program."""
    from rewire._watch.threads import ShortSwitchInterval

    interval = ShortSwitchInterval()
    interval.set(True)
    try:
        work()
    finally:
        interval.set(False)


def task_idents() -> set[int]:
    return {task.ident for task in list(_running) if task.ident is not None}


def in_background() -> bool:
    return get_ident() in task_idents()


def wait_for_tasks(seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for task in list(_running):
        if task.ident != get_ident():
            task.ended.wait(max(0, deadline - time.monotonic()))


def wait_for_ended_threads() -> None:
    """Wait until the system no longer counts the tasks that have ended, or `os.fork` would warn."""
    from rewire._watch.threads import wait_for_thread_exit

    while _ended_native_ids:
        wait_for_thread_exit(_ended_native_ids.pop())


def forget_tasks() -> None:
    """Drop the record of all tasks, in the child of a fork, which has none of those threads."""
    _running.clear()
    _ended_native_ids.clear()


def import_threading_in_main_thread() -> None:
    """Import `threading` before a task can. Call it in the main thread."""
    if sys.version_info < (3, 13) and "threading" not in sys.modules:
        # The first thread to import `threading` is taken for the main thread.
        hidden = shadows.hidden_names()
        if not (hidden and ("threading" in hidden or shadows.needs_any("threading", hidden))):
            __import__("threading", None, None, [])  # the list asks for the program's own
