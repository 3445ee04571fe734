"""Polls files within a budget of processor time."""

from __future__ import annotations

import time

from rewire._watch.files import FileSet

LONGEST_SLICE = 0.004
"""The longest that polling goes on before events are heard again."""
FILES_PER_CHECK = 32
"""How many files are polled between two checks of the budget."""

Pace = tuple[float, float]
"""Seconds between rounds, and the share of a core that they may use."""
STARTING: Pace = (0.04, 0.01)
"""Events are not on yet, and the program's own start comes first."""
BESIDE_EVENTS: Pace = (0.25, 0.0015)
"""Events seem to work, so polling is only there in case they do not."""
WITHOUT_EVENTS: Pace = (0.05, 0.03)
"""Polling is all there is."""


class Poller:
    """Polls the files of some sets in turn, as many in each round as the pace allows."""

    def __init__(self, *sets: FileSet) -> None:
        self._sets = sets
        self.urgent: list[tuple[FileSet, str]] = []
        """Files that may have changed while nobody listened. They go first."""
        self._left_to_stat: list[tuple[FileSet, list[str]]] = []
        self._left_to_read: list[tuple[FileSet, list[str]]] = []
        self._next: list[tuple[FileSet, str, bool]] = []
        self._budget = 0.0

    def begin_round(self, pace: Pace) -> None:
        self._budget = min(self._budget, 0.0) + pace[0] * pace[1]
        if self._next:
            return
        self._left_to_stat = self._left_to_stat or self._all()
        self._advance()
        # Time stamps can be coarse or forged, so each round also reads one file in turn.
        self._left_to_read = self._left_to_read or self._all()
        if self._left_to_read:
            self._next.append((*_take(self._left_to_read), True))
        for files in self._sets:
            newest = next(reversed(files.recent), None)
            self._next += [(files, path, path == newest) for path in files.recent]

    def _all(self) -> list[tuple[FileSet, list[str]]]:
        return [(files, list(files.files)) for files in self._sets if files.files]

    def _advance(self) -> None:
        while self._left_to_stat and len(self._next) < FILES_PER_CHECK:
            self._next.append((*_take(self._left_to_stat), False))

    def has_work(self, catch_up: bool) -> bool:
        return bool(
            (catch_up and self.urgent) or (self._budget > 0 and (self._next or self._left_to_stat))
        )

    def work(self, catch_up: bool) -> list[str]:
        """Poll for one slice of time, and return the files that changed.

        Unless `catch_up` is set, even the urgent files have to keep within the budget.
        """
        changed = []
        end, spent_before = time.monotonic() + LONGEST_SLICE, time.thread_time()
        unbudgeted = catch_up and bool(self.urgent)
        if not unbudgeted and not self._next:
            self._advance()
        while time.monotonic() < end:
            if self.urgent:
                files, path, read_content = *self.urgent.pop(), False
            elif self._next and not unbudgeted:
                files, path, read_content = self._next.pop()
            else:
                break
            if files.poll(path, read_content):
                changed.append(path)
        if not unbudgeted:
            self._budget -= time.thread_time() - spent_before
        return changed


def _take(queue: list[tuple[FileSet, list[str]]]) -> tuple[FileSet, str]:
    files, paths = queue[-1]
    path = paths.pop()
    if not paths:
        queue.pop()
    return files, path
