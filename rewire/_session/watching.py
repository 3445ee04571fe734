"""Brings the watcher up behind the program's back, and tells it which files matter."""

from __future__ import annotations

import sys
import time
import zlib
from _thread import get_ident

from rewire import _own_imports
from rewire._loading import registry
from rewire._session import callbacks
from rewire._session.threads import Task, allow_signals, briskly, task_idents

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Protocol

    from rewire._model.settings import Settings
    from rewire._session.reports import Reports

    class Source(Protocol):
        """Where saves come from: the watcher, or in a worker the parent process."""

        def add(self, path: str, baseline: Callable[[], bytes]) -> None: ...
        def add_resource(self, pattern: str, callback: Callable[[str], None]) -> object: ...
        def pause(self) -> None: ...
        def resume(self) -> None: ...
        def stop(self) -> None: ...


# The watcher takes longer to import than a short program takes to run. So it waits until the
# program has imported nothing for a few ticks, but not for ever.
_TICK = 0.05
_CALM_TICKS = 4
_LONGEST_WAIT = 2.0
_LONGEST_PAUSE = 0.5
_PATIENCE = 5.0


class Watching:
    def __init__(
        self,
        settings: Settings,
        reports: Reports,
        on_batch: Callable[[dict[str, bytes]], None],
        on_sighting: Callable[[str], None],
    ) -> None:
        self.source: Source | None = None
        self.automatic = False
        """Whether saves land by themselves."""
        self.on_start: list[Callable[[], object]] = []
        self.on_resource: list[Callable[[str, str], None]] = []
        self._settings = settings
        self._reports = reports
        self._on_batch = on_batch
        self._on_sighting = on_sighting
        self._packed_sources: dict[str, bytes] = {}
        self._patterns: set[str] = set()
        self._task: Task | None = None
        self._due = 0.0
        self._paused = False

    def add(self, path: str, packed_source: bytes) -> None:
        known = path in self._packed_sources
        self._packed_sources[path] = packed_source
        if self.source and not known:
            self.source.add(path, lambda: self.baseline(path))

    def baseline(self, path: str) -> bytes:
        """The source that runs here, or else the last that was seen: a worker's, for instance."""
        for module in registry.modules_at(path):
            return module.source
        packed = self._packed_sources.get(path)
        return zlib.decompress(packed) if packed else b""

    def catch_up(self, path: str, source: bytes) -> None:
        """Another process runs this source. If it is out of date, the file counts as saved."""
        if self.source and source != self.baseline(path):
            self.source.add(path, lambda: source)

    def paths(self) -> list[str]:
        return list(self._packed_sources)

    def __contains__(self, path: str) -> bool:
        return path in self._packed_sources

    def landed(self, sources: dict[str, bytes]) -> None:
        for path, source in sources.items():
            if path in self._packed_sources:
                live = registry.modules_at(path)
                self._packed_sources[path] = (
                    live[0].packed_source if live else zlib.compress(source)
                )

    def add_pattern(self, pattern: str) -> None:
        if pattern not in self._patterns:
            self._patterns.add(pattern)
            if self.source:
                self._offer_pattern(self.source, pattern)
            else:  # a resource has no baseline, so a change would be missed until we look
                self.start_now()

    def _offer_pattern(self, source: Source, pattern: str) -> None:
        source.add_resource(pattern, lambda path: self.resource_changed(pattern, path))

    def resource_changed(self, pattern: str, path: str) -> None:
        for listener in self.on_resource:
            listener(pattern, path)
        allow_signals()
        for callback in list(callbacks.after_change.get(pattern, ())):
            self._reports.guarded(callback, path)

    def connect(self, source: Source) -> None:
        self.source = source  # first, so that nothing that is added meanwhile gets lost
        self.automatic = True
        for path in list(self._packed_sources):
            source.add(path, lambda path=path: self.baseline(path))  # type: ignore[misc]
        for pattern in list(self._patterns):
            self._offer_pattern(source, pattern)

    def start_soon(self) -> None:
        self.source = None
        self._paused = False
        self._due = 0.0 if self._patterns else time.monotonic() + _LONGEST_WAIT
        self.automatic = self._start_task()

    def start_now(self) -> None:
        if self._task and self.automatic:
            self._task.stop(_PATIENCE)
            self._come_up()
            self._start_task()

    def _start_task(self) -> bool:
        self._task = Task(self._in_background)
        return self._task.start()

    def _in_background(self, task: Task) -> None:
        calm, modules = 0, len(sys.modules)
        needed = _CALM_TICKS if self.source is None else 1
        while calm < needed and time.monotonic() < self._due:
            if task.cancelled.wait(_TICK):
                return
            calm = calm + 1 if modules == (modules := len(sys.modules)) else 0
        overdue = self._paused and calm < needed
        briskly(self._come_up)
        if overdue:  # the next fork waits for us, or a storm of them would never let a save be seen
            time.sleep(_TICK)

    def _come_up(self) -> None:
        try:
            if self.source is None:
                from rewire._watch import Watcher

                watcher = Watcher(
                    self._on_batch,
                    self._reports.emit,
                    poll=self._settings.poll,
                    quiet_period=self._settings.quiet_period,
                    on_sighting=self._on_sighting,
                )
                for listener in self.on_start:
                    listener()
                self.connect(watcher)
                watcher.start()
            elif self._paused:
                self.source.resume()
            self._paused = False
        except Exception as error:
            self.automatic = False
            self._reports.notice("error", "cannot watch for saves, so none will land", error=error)

    def pause(self) -> None:
        """End our threads, for a fork."""
        if self._task:
            self._task.stop(_PATIENCE)
            if self.source and not self._paused:
                self.source.pause()
                self._paused = True
                self._due = time.monotonic() + _LONGEST_PAUSE

    def resume(self) -> None:
        """Come back after a moment, since forks come in bursts."""
        if self._task and self.automatic:
            self._start_task()

    def follow(self, parent: Source) -> None:
        """In the child of a fork: the parent already knows every file and pattern."""
        self._task = None
        self._paused = False
        self.source = parent

    def stop(self, *, exiting: bool) -> None:
        self.automatic = False
        task, self._task = self._task, None
        if exiting:  # the watcher's thread and ours may be importing; a reload may still log
            importing = _own_imports.loading_threads - task_idents() - {get_ident()}
            _own_imports.abandoned_threads |= importing
            if task and task.ident and not task.ended.is_set():
                _own_imports.abandoned_threads.add(task.ident)
        if task:
            task.stop(1.0)
        if self.source:
            self.source.stop()
        _own_imports.abandoned_threads.clear()
