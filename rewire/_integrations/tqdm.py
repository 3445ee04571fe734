"""Keeps the log off the lines of tqdm's bars."""

from __future__ import annotations

import sys

from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire.extension import Host

_SECONDS_FOR_THE_LOCK = 0.5


class TqdmPlugin(Plugin):
    """Clears the bars for each entry of the log, and draws them again below it."""

    def activate(self, host: Host) -> None:
        host.wrap_log(_write_above_the_bars)


def _write_above_the_bars(write: Callable[[], None], text: str, level: str) -> None:
    tqdm = sys.modules["tqdm.std"].tqdm
    # The thread that holds the lock may be paused, and this entry may be the one that says so.
    lock = tqdm._instances and getattr(tqdm.get_lock(), "th_lock", None)
    if lock and lock.acquire(timeout=_SECONDS_FOR_THE_LOCK):
        try:
            with tqdm.external_write_mode(file=sys.stderr, nolock=True):
                write()
        finally:
            lock.release()
    else:
        write()
