"""Lets a background thread wait, keep pace and end without disturbing the program."""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]  # `signal` would import enum
import os
import sys
import time
from _thread import allocate_lock

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import ClassVar

SHORT_INTERVAL = 0.0005


class Wakeup:
    """Lets any thread cut short the wait of one other. It stays set until a wait has ended."""

    def __init__(self) -> None:
        self._lock = allocate_lock()
        self._lock.acquire()

    def set(self) -> None:
        try:  # noqa: SIM105 (contextlib is slow to import)
            self._lock.release()
        except RuntimeError:
            pass

    def wait(self, seconds: float) -> None:
        self._lock.acquire(timeout=max(seconds, 0))


class ShortSwitchInterval:
    """Shortens the interpreter's switch interval while a save is on its way.

    Beside a busy thread each system call costs a whole interval, 5 ms by default, and a save takes
    dozens of them. The interval stays short for as long as any instance wants it to.
    """

    _wanting: ClassVar[set[ShortSwitchInterval]] = set()
    _usual_and_short: ClassVar[tuple[float, float] | None] = None

    def set(self, wanted: bool) -> None:
        (self._wanting.add if wanted else self._wanting.discard)(self)
        current, saved = sys.getswitchinterval(), ShortSwitchInterval._usual_and_short
        if self._wanting and saved is None and current > SHORT_INTERVAL:
            sys.setswitchinterval(SHORT_INTERVAL)
            ShortSwitchInterval._usual_and_short = current, sys.getswitchinterval()
        elif not self._wanting and saved is not None and current == saved[1]:
            # The interpreter truncates to microseconds, so the bare value could come back less.
            sys.setswitchinterval(saved[0] + 1e-7)
            ShortSwitchInterval._usual_and_short = None


def block_signals() -> set[int]:
    """Leave all signals to the program's threads. Return those that were blocked before."""
    if not hasattr(_signal, "pthread_sigmask"):
        return set()
    return set(_signal.pthread_sigmask(_signal.SIG_BLOCK, _signal.valid_signals()))


def restore_signals(blocked: set[int]) -> None:
    if hasattr(_signal, "pthread_sigmask"):
        _signal.pthread_sigmask(_signal.SIG_SETMASK, blocked)


def wait_for_thread_exit(native_id: int | None) -> None:
    """Wait until a finished thread has left the system's count, which os.fork warns by."""
    if sys.platform == "linux":
        deadline = time.monotonic() + 1
        while os.path.exists(f"/proc/self/task/{native_id}") and time.monotonic() < deadline:
            time.sleep(0.0001)
    else:
        time.sleep(0.002)
