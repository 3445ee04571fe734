"""Tells the plugins of pools and queues while a save is on its way to the worker processes.

A process switches before its workers do. Work that it hands out in between would run on old code.
"""

from __future__ import annotations

import os
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

TICK = 0.002
_LONGEST = 15.0  # workers are given up on sooner; this guards against a fault of ours


class Handover:
    """Lasts from just before the switch in this process until its workers have answered."""

    def __init__(self) -> None:
        self.version = ""
        """Differs after each save that has changed a module. It is empty until the first."""
        self.claim_for_the_reload: Callable[[], bool] | None = None
        """Set during a batch. It tells whether the calling thread is the one that applies it."""
        self._version_before = ""
        self._deadline = 0.0

    @property
    def is_under_way(self) -> bool:
        return time.monotonic() < self._deadline

    def begin(self) -> None:
        if not self._deadline:
            self._version_before = self.version
            self._deadline = time.monotonic() + _LONGEST
            self.renew_version()

    def end(self, *, has_changed_a_module: bool) -> None:
        if self._deadline and not has_changed_a_module:
            self.version = self._version_before
        self._deadline, self.claim_for_the_reload = 0.0, None

    def renew_version(self) -> None:
        # Not a digest of the source: work that was queued under one version may run under the next.
        self.version = os.urandom(8).hex()

    def announce_work(self) -> bool:
        """Say that work is being handed out. Return whether it is a reload that does so."""
        claim = self.claim_for_the_reload
        return bool(claim and claim())

    def wait(self) -> None:
        """Return once the workers run what this process runs. Call it before handing out work."""
        if not self.announce_work():
            while self.is_under_way:
                time.sleep(TICK)


handover = Handover()
