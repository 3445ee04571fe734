"""Keeps the calls of compiled code and the landing of a batch apart."""

from __future__ import annotations

import time
from _thread import get_ident

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from rewire.extension import Edit, Host

_TICK = 0.002
_LONGEST_HOLD = 60.0  # a statement of the batch may wait for the thread that is held
_LONGEST_WAIT = 300.0


class Turnstile:
    """Holds new calls back while a batch lands, which first waits for those under way."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._depths: dict[int, int] = {}
        self._waiting: set[int] = set()
        self._closed_until = 0.0
        self._closed_by = 0
        self.is_in_use = False

    def serve(self, call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Make a call inside. It fits `Host.wrap`."""
        self.enter()
        try:
            return call(*args, **kwargs)
        finally:
            self.leave()

    def enter(self) -> Callable[[], None]:
        """Wait until it is open, and return what leaves it."""
        thread, self.is_in_use = get_ident(), True
        # It counts as inside first, or the turnstile could close unseen in between.
        depth = self._depths[thread] = self._depths.get(thread, 0) + 1
        while depth == 1 and time.monotonic() < self._closed_until:
            if thread == self._closed_by or self._host.is_reloading:
                break
            self._waiting.add(thread)
            time.sleep(_TICK)
            self._waiting.discard(thread)
        return self.leave

    def leave(self) -> None:
        thread = get_ident()
        if depth := self._depths.pop(thread, 1) - 1:
            self._depths[thread] = depth

    def close(self, edit: Edit, seconds: float, is_working: Callable[[], bool]) -> None:
        """Close until `open`. Wait some seconds for the calls, and on while `is_working` holds."""
        edit.on_rollback(self.open)
        self._closed_by = get_ident()
        started = last_work = time.monotonic()
        self._closed_until = started + _LONGEST_WAIT
        while self._depths.keys() - self._waiting - {get_ident()}:
            now = time.monotonic()
            last_work = now if is_working() else last_work
            if now > min(last_work + seconds, started + _LONGEST_WAIT):
                break
            time.sleep(_TICK)
        self._closed_until = time.monotonic() + _LONGEST_HOLD

    def await_a_caller(self, seconds: float) -> None:
        """Give a loop the time to come round to its next call, where it stands still."""
        deadline = time.monotonic() + seconds
        while not self._waiting and time.monotonic() < deadline:
            time.sleep(_TICK)

    def open(self) -> None:
        self._closed_until = 0.0
