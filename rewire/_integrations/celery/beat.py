"""Passes edits of the schedule on to a running `celery beat`."""

from __future__ import annotations

from weakref import WeakKeyDictionary

from rewire._integrations.celery.comparable import comparable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Host

_LONGEST_SLEEP = 1.0  # beat would otherwise sleep through an edit for five minutes


class Beat:
    """Has each scheduler take over what has changed, in its own thread, at its next tick."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._edits = 0
        self._seen: WeakKeyDictionary[Any, tuple[int, dict[str, object]]] = WeakKeyDictionary()
        host.when_imported(
            "celery.beat", lambda beat: host.wrap(beat.Scheduler, "tick", self._tick)
        )

    def serves(self, app: Any) -> bool:
        return any(vars(scheduler.app) is vars(app) for scheduler in list(self._seen))

    def look_again(self) -> None:
        self._edits += 1

    def _tick(self, original: Any, scheduler: Any, /, *args: Any, **kwargs: Any) -> Any:
        edits, seen = self._edits, self._seen.get(scheduler)
        if seen is None or seen[0] != edits:
            entries = dict(scheduler.app.conf.beat_schedule)
            now = {name: comparable(entry) for name, entry in entries.items()}
            self._seen[scheduler] = edits, now
            if seen:
                self._update(scheduler, seen[1], now, entries)
        seconds = original(scheduler, *args, **kwargs)
        return seconds and min(seconds, _LONGEST_SLEEP)

    def _update(
        self, scheduler: Any, old: dict[str, object], new: dict[str, object], entries: Any
    ) -> None:
        """Touch only what differs: a scheduler may have other entries, from a database."""
        for name in old.keys() - new.keys():
            scheduler.schedule.pop(name, None)
        for name in [name for name in new if old.get(name) != new[name]]:
            running = scheduler.schedule.get(name)
            try:
                scheduler.update_from_dict({name: entries[name]})
            except Exception as error:
                self._host.log(f"beat cannot take the entry {name!r}: {error!r}", "warning")
                continue
            if running and (entry := scheduler.schedule.get(name)):
                entry.last_run_at = running.last_run_at
                entry.total_run_count = running.total_run_count
        if old != new:
            scheduler._heap = None
