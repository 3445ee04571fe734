"""Starts the watcher in the background, and tells it which files matter."""

from __future__ import annotations

import sys
import time
import zlib
from _thread import get_ident

from rewire import _own_imports
from rewire._loading import links, registry
from rewire._session.threads import Task, run_with_short_switch_interval, task_idents

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Protocol

    from rewire._model.settings import Settings
    from rewire._session.reports import Reports

    class SaveSource(Protocol):
        """Delivers saves. It is the watcher, or in a worker the parent process."""

        def add(self, path: str, baseline: Callable[[], bytes]) -> None: ...
        def add_link(self, name: str, path: str) -> None: ...
        def add_resource(self, pattern: str, callback: Callable[[str], None]) -> object: ...
        def pause(self) -> None: ...
        def resume(self) -> None: ...
        def stop(self) -> None: ...


# The watcher takes longer to import than a short program takes to run. So it waits until the
# program has imported nothing for a few ticks, but not for ever.
_TICK = 0.05
_IDLE_TICKS = 4
_LONGEST_WAIT = 2.0
_LONGEST_PAUSE = 0.5
_STOP_TIMEOUT = 5.0


class Watching:
    """Keeps the list of watched files and patterns, and starts, pauses and stops the watcher.

    `on_batch` gets the files that were saved together, and `on_first_save` the first of them while
    the watcher waits for more. `on_resource_change` gets a pattern and the file that matched it.
    """

    def __init__(
        self,
        settings: Settings,
        reports: Reports,
        *,
        on_batch: Callable[[dict[str, bytes]], None],
        on_first_save: Callable[[str], None],
        on_resource_change: Callable[[str, str], None],
        before_start: Callable[[], object],
    ) -> None:
        self._source: SaveSource | None = None
        self.automatic = False
        """Whether saves land by themselves."""
        self._on_resource_change = on_resource_change
        self._before_start = before_start
        self._settings = settings
        self._reports = reports
        self._on_batch = on_batch
        self._on_first_save = on_first_save
        self._packed_sources: dict[str, bytes] = {}
        self._links: dict[str, str] = {}
        self._patterns: set[str] = set()
        self._task: Task | None = None
        self._start_deadline = 0.0
        self._paused = False

    def add(self, path: str, packed_source: bytes) -> None:
        known = path in self._packed_sources
        self._packed_sources[path] = packed_source
        if self._source and not known:
            self._source.add(path, lambda: self.baseline(path))
        self._add_links_to(path)

    def _add_links_to(self, path: str) -> None:
        for name in links.note_names_of(path):
            self.add_link(name, path)

    def add_link(self, name: str, path: str) -> None:
        """Follow a name that has led to a watched file, if it comes to lead elsewhere."""
        if name not in self._links:
            self._links[name] = path
            if self._source:
                self._source.add_link(name, path)

    def baseline(self, path: str) -> bytes:
        """Return the source that runs here, or else the last that was seen, as by a worker."""
        for module in registry.modules_at(path):
            return module.source
        packed = self._packed_sources.get(path)
        return zlib.decompress(packed) if packed else b""

    def compare_with_disk(self, path: str, source: bytes) -> None:
        """Count a file as saved if the source that another process runs is out of date."""
        if self._source and source != self.baseline(path):
            self._source.add(path, lambda: source)

    def paths(self) -> list[str]:
        return list(self._packed_sources)

    def __contains__(self, path: str) -> bool:
        return path in self._packed_sources

    def update_baselines(self, sources: dict[str, bytes]) -> None:
        for path, source in sources.items():
            if path in self._packed_sources:
                live = registry.modules_at(path)
                self._packed_sources[path] = (
                    live[0].packed_source if live else zlib.compress(source)
                )
            self._add_links_to(path)  # a module that has become a package has a new name

    def add_pattern(self, pattern: str) -> None:
        if pattern not in self._patterns:
            self._patterns.add(pattern)
            if self._source:
                self._watch_pattern(self._source, pattern)
            else:  # a resource has no baseline, so a change would be missed until we look
                self.start_now()

    def _watch_pattern(self, source: SaveSource, pattern: str) -> None:
        source.add_resource(pattern, lambda path: self._on_resource_change(pattern, path))

    def connect(self, source: SaveSource, *, automatic: bool = True) -> None:
        """Take saves from a source, and tell it every file and pattern."""
        self._source = source  # first, so that nothing that is added meanwhile gets lost
        self.automatic = automatic
        for path in list(self._packed_sources):
            source.add(path, lambda path=path: self.baseline(path))  # type: ignore[misc]
        for name, path in list(self._links.items()):
            source.add_link(name, path)
        for pattern in list(self._patterns):
            self._watch_pattern(source, pattern)

    def start_soon(self) -> None:
        """Start a watcher once the program has paused in its imports."""
        self._source = None
        self._paused = False
        self._start_deadline = 0.0 if self._patterns else time.monotonic() + _LONGEST_WAIT
        self.automatic = self._start_task()

    def start_now(self) -> None:
        """Start the watcher that `start_soon` has scheduled, in the calling thread."""
        if self._task and self.automatic:
            self._task.stop(_STOP_TIMEOUT)
            self._start_or_resume_watcher()
            self._start_task()

    def _start_task(self) -> bool:
        self._task = Task(self._start_when_imports_end)
        return self._task.start()

    def _start_when_imports_end(self, task: Task) -> None:
        idle_ticks, modules = 0, len(sys.modules)
        needed = _IDLE_TICKS if self._source is None else 1
        while idle_ticks < needed and time.monotonic() < self._start_deadline:
            if task.cancelled.wait(_TICK):
                return
            idle_ticks = idle_ticks + 1 if modules == (modules := len(sys.modules)) else 0
        overdue = self._paused and idle_ticks < needed
        run_with_short_switch_interval(self._start_or_resume_watcher)
        if overdue:  # the next fork waits for us, or a storm of them would never let a save be seen
            time.sleep(_TICK)

    def _start_or_resume_watcher(self) -> None:
        try:
            if self._source is None:
                from rewire._watch import Watcher

                watcher = Watcher(
                    self._on_batch,
                    self._reports.show,
                    poll=self._settings.poll,
                    quiet_period=self._settings.quiet_period,
                    on_first_save=self._on_first_save,
                )
                self._before_start()
                self.connect(watcher)
                watcher.start()
            elif self._paused:
                self._source.resume()
            self._paused = False
        except Exception as error:
            self.automatic = False
            self._reports.notice("error", "cannot watch for saves, so none will land", error=error)

    def pause(self) -> None:
        """End the watcher's threads, for a fork."""
        if self._task:
            self._task.stop(_STOP_TIMEOUT)
            if self._source and not self._paused:
                self._source.pause()
                self._paused = True
                self._start_deadline = time.monotonic() + _LONGEST_PAUSE

    def resume(self) -> None:
        """Start the watcher's threads again after a moment, since forks come in bursts."""
        if self._task and self.automatic:
            self._start_task()

    def connect_after_fork(self, parent: SaveSource) -> None:
        """Take saves from the parent, which already knows every file and pattern."""
        self._task = None
        self._paused = False
        self._source = parent

    def parent_stopped(self) -> None:
        """Expect no more saves, in a worker whose parent has stopped watching."""
        self.automatic = False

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
        if self._source:
            self._source.stop()
        _own_imports.abandoned_threads.clear()
