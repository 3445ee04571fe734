"""Decides when a run of writes is over. It reads no clock: the caller tells the time."""

from __future__ import annotations

from rewire._watch.file_events import CHANGED, GONE, POLLED, SAVED, WRITING

TEMPORARY = "temporary"
"""An editor's temporary file, which foretells another save."""

QUIET_PERIOD = 0.012
"""The silence after which one file, known to be complete, is taken to be the whole save."""
HOLDS = {SAVED: 0.0, CHANGED: 0.03, POLLED: 0.05, TEMPORARY: 0.15, GONE: 0.6, WRITING: 3.0}
"""How long a file in each state keeps the others waiting if nothing more is heard of it."""
LONGEST_WAIT = 10.0
"""A file that is rewritten without end must not keep the others waiting for ever."""


class Burst:
    """Collects the files that were touched since the last batch."""

    def __init__(self, quiet_period: float | None) -> None:
        self._quiet_period = quiet_period
        self.states: dict[str, tuple[str, float]] = {}
        self.began = self.latest = self._last_joined = self._not_before = 0.0

    def note(self, path: str, state: str, now: float) -> None:
        if not self.states:
            self.began = now
        if path not in self.states:
            self._last_joined = now
        elif state == POLLED and self.states[path][0] in (WRITING, SAVED, CHANGED):
            state = self.states[path][0]  # an event says more than a poll can
        self.states[path] = state, now
        self.latest = now
        self._not_before = 0.0

    def postpone(self, until: float) -> None:
        """Hold the batch until then, or until something more is heard."""
        self._not_before = until

    def overdue(self, now: float) -> bool:
        return now >= self._last_joined + LONGEST_WAIT + (self._quiet_period or 0)

    def deadline(self, load: float = 1.0) -> float:
        """Return when the burst ends if no more happens. `load` is runnable tasks per core."""
        quiet = self._quiet_period
        if quiet is None:
            quiet = QUIET_PERIOD
            if len(self.states) > 1:
                # The more files have come, the likelier it is that a gap is only a stall.
                quiet = min(0.04 + 0.005 * len(self.states), 0.3)
            quiet *= min(max(load, 1.0), 4.0)
        held = max((since + HOLDS[state] for state, since in self.states.values()), default=0.0)
        limit = self._last_joined + LONGEST_WAIT + (self._quiet_period or 0)
        return min(max(self.latest + quiet, held, self._not_before), limit)
