"""Poll files within a budget of processor time."""

from __future__ import annotations

import time

from rewire._watch.files import FileSet

SLICE = 0.004
"""The longest that polling goes on before events are heard again."""
STRIDE = 32
"""How many files are polled between two looks at the budget."""

Pace = tuple[float, float]
"""Seconds between rounds, and the share of a core that they may use."""
STARTING: Pace = (0.04, 0.01)
"""Events are not on yet, and the program's own start comes first."""
BACKSTOP: Pace = (0.25, 0.0015)
"""Events seem to work, so polling is only there in case they do not."""
BRISK: Pace = (0.05, 0.03)
"""Polling is all there is."""


class Sweep:
    """Goes round the files of some sets, as far in each round as the pace allows."""

    def __init__(self, *sets: FileSet) -> None:
        self._sets = sets
        self.urgent: list[tuple[FileSet, str]] = []
        """Files that may have changed while nobody listened. They go first."""
        self._lap: list[tuple[FileSet, list[str]]] = []
        self._audit: list[tuple[FileSet, list[str]]] = []
        self._next: list[tuple[FileSet, str, bool]] = []
        self._credit = 0.0

    def begin_round(self, pace: Pace) -> None:
        self._credit = min(self._credit, 0.0) + pace[0] * pace[1]
        if self._next:
            return
        self._lap = self._lap or self._all()
        self._advance()
        # Time stamps can be coarse or forged, so each round also reads one file in turn.
        self._audit = self._audit or self._all()
        if self._audit:
            self._next.append((*_take(self._audit), True))
        for files in self._sets:
            newest = next(reversed(files.recent), None)
            self._next += [(files, path, path == newest) for path in files.recent]

    def _all(self) -> list[tuple[FileSet, list[str]]]:
        return [(files, list(files.files)) for files in self._sets if files.files]

    def _advance(self) -> None:
        while self._lap and len(self._next) < STRIDE:
            self._next.append((*_take(self._lap), False))

    def has_work(self, catch_up: bool) -> bool:
        return bool((catch_up and self.urgent) or (self._credit > 0 and (self._next or self._lap)))

    def work(self, catch_up: bool) -> list[str]:
        """Poll for one slice of time, and return the files that changed.

        Unless `catch_up` is set, even the urgent files have to keep within the budget.
        """
        changed = []
        end, spent_before = time.monotonic() + SLICE, time.thread_time()
        free = catch_up and bool(self.urgent)
        if not free and not self._next:
            self._advance()
        while time.monotonic() < end:
            if self.urgent:
                files, path, inside = *self.urgent.pop(), False
            elif self._next and not free:
                files, path, inside = self._next.pop()
            else:
                break
            if files.look(path, inside):
                changed.append(path)
        if not free:
            self._credit -= time.thread_time() - spent_before
        return changed


def _take(queue: list[tuple[FileSet, list[str]]]) -> tuple[FileSet, str]:
    files, paths = queue[-1]
    path = paths.pop()
    if not paths:
        queue.pop()
    return files, path
