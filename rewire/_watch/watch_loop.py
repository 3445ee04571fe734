"""Reads file events, polls for what they miss, and cuts the changes into batches."""

from __future__ import annotations

import os
import sys
import time

from rewire._watch import poller
from rewire._watch.burst import TEMPORARY
from rewire._watch.file_events import (
    CREATED,
    FOLDER,
    GONE,
    POLLED,
    SAVED,
    WRITING,
    EventSource,
    FileEvent,
)
from rewire._watch.files import FileSet
from rewire._watch.links import Links, Move
from rewire._watch.resources import LARGEST, Resource
from rewire._watch.threads import ShortSwitchInterval, Wakeup

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Literal

    from rewire._model.events import Event

    Saved = tuple[dict[str, bytes], list[tuple[Resource, str]]]

LONGEST_START = 2.0
"""Events are switched on when the program is first idle, or after this many seconds."""
LONGEST_SHORT_INTERVAL = 2.0
SLEEP_AFTER_UNRELATED_EVENTS = 0.015
"""A program that writes a log beside its sources must not wake us with every line."""


class WatchLoop:
    """Does the watcher's work, one step at a time, in the caller's thread.

    Only `wake` and `delivered` may be called while another thread is in `step`.
    """

    def __init__(
        self,
        added: list[tuple[str, Callable[[], bytes]]],
        new_links: list[tuple[str, str]],
        new_resources: list[Resource],
        wakeup: Wakeup,
        emit: Callable[[Event], None],
        *,
        poll: float | None,
        quiet_period: float | None,
        on_first_save: Callable[[str], None] | None,
    ) -> None:
        self._on_first_save = on_first_save
        self._added = added
        self._new_links = new_links
        self._links = Links()
        self._new_resources = new_resources
        self._emit = emit
        self._poll = poll
        self._sources = FileSet(quiet_period)
        self._others = FileSet(quiet_period, LARGEST)
        self._resources: list[Resource] = []
        self._poller = poller.Poller(self._sources, self._others)
        self._folders: set[str] = set()
        self._short_interval = ShortSwitchInterval()
        self._events = EventSource(wakeup)
        self._events_fail = False
        self._missed_event_is_explained = False
        self._next_scan = 0.0
        self.reset_for_process(wakeup)

    def reset_for_process(self, wakeup: Wakeup) -> None:
        self._wakeup = wakeup
        self._delivering_since: float | None = None
        self.release()

    def release(self) -> None:
        """Close the source of events. A later step starts over as a new watcher would."""
        self._events.close()
        self._events = EventSource(self._wakeup)
        self._starting = self._poll is None
        self._began = self._next_round = time.monotonic()
        self._last_round = self._began, time.process_time()

    def suspend(self) -> None:
        self._events.suspend()
        self._short_interval.set(False)

    def wake(self) -> None:
        self._events.wake()

    def delivered(self) -> None:
        self._delivering_since = None
        self.wake()

    def step(self) -> Saved | None:
        """Wait for something to do and do a little of it. After a batch, call `delivered`."""
        self._handle_events(self._next_deadline() - time.monotonic())
        now = time.monotonic()
        self._short_interval.set(self._needs_short_interval(now))
        if self._delivering_since is None:
            for files in (self._sources, self._others):
                due = files.burst.states and now >= files.burst.deadline(_load())
                if due and (saved := self._close_burst(files)):
                    self._delivering_since = now
                    return saved
        if now >= self._next_round:
            self._begin_round(now)
        if self._poller.has_work(catch_up=not self._starting):
            catching_up = bool(self._poller.urgent)
            for path in self._poller.work(catch_up=not self._starting):
                replaced = self._watch(os.path.dirname(path))
                self._missed_event_is_explained |= catching_up or replaced
        self._short_interval.set(self._needs_short_interval(now))
        return None

    def _next_deadline(self) -> float:
        if self._poller.has_work(catch_up=not self._starting):
            return 0.0
        deadlines = [self._next_round]
        if self._delivering_since is None:
            bursts = (self._sources.burst, self._others.burst)
            deadlines += [burst.deadline(_load()) for burst in bursts if burst.states]
        return min(deadlines)

    def _needs_short_interval(self, now: float) -> bool:
        if (since := self._delivering_since) is not None:
            return now < since + LONGEST_SHORT_INTERVAL
        backlog = not self._starting and len(self._poller.urgent) > 20
        return backlog or bool(self._sources.burst.states)

    def _handle_events(self, seconds: float) -> None:
        try:
            events = self._events.wait(seconds)
            self._take_additions()
            concerned = [self._handle_event(file_event) for file_event in events]
            if events and not any(concerned) and not self._sources.burst.states:
                self._events.sleep(min(seconds, SLEEP_AFTER_UNRELATED_EVENTS))
        except OSError as error:
            self._events.close()
            self._events = EventSource(self._wakeup)
            self._fall_back_to_polling(error.strerror or str(error))

    def _take_additions(self) -> None:
        """Begin to track the files and resources that other threads have added."""
        links, count = len(self._new_links), len(self._added)  # a link comes after its file
        added, self._added[:count] = self._added[:count], []
        for path, baseline in added:
            self._sources.track(path, baseline)
            self._poller.urgent.append((self._sources, path))
            self._add_folder(os.path.dirname(path))
        if links:
            names, self._new_links[:links] = dict(self._new_links[:links]), []
            self._follow_links(self._links.add(names))
            # A folder's link is only polled: it may lie above the project, as macOS's /tmp does.
            for name in filter(os.path.islink, names):
                self._add_folder(os.path.realpath(os.path.dirname(name)))
        while self._new_resources:
            resource = self._new_resources.pop(0)
            self._resources.append(resource)
            for path, summary in resource.initial.items():
                if path not in self._others.files:
                    self._others.track(path, summary)
                    self._poller.urgent.append((self._others, path))
            resource.initial.clear()
            self._next_scan = self._next_round = 0.0

    def _follow_links(self, moves: list[Move]) -> None:
        for old, new in moves:
            self._add_folder(os.path.dirname(new))
            self._sources.follow_link(old, new)

    def _add_folder(self, folder: str) -> None:
        if folder not in self._folders:
            self._folders.add(folder)
            self._watch(folder)

    def _watch(self, folder: str) -> bool:
        try:
            return self._events.watch(folder)
        except OSError as error:
            self._fall_back_to_polling(error.strerror or str(error))
            return False

    def _handle_event(self, file_event: FileEvent) -> bool:
        """Add an event to its burst, and return whether it concerns what is watched."""
        path, state = file_event
        if path in self._links:
            self._follow_links(self._links.check(path))
            if os.path.islink(path):  # nobody holds it open, whatever the event says
                self._others.poll(path)
                return True
        if state == FOLDER:
            return self._recheck(path)
        if is_new := state == CREATED:
            state = WRITING
        now = time.monotonic()
        burst = self._sources.burst
        name = os.path.basename(path)
        concerned = True
        if path in self._sources.files:
            burst.note(path, state, now)
            if state == SAVED and len(burst.states) == 1 and self._on_first_save:
                self._on_first_save(path)
        elif state == GONE:
            concerned = burst.states.pop(path, None) is not None
        elif name.endswith(".py") and name[:-3].isidentifier():
            burst.note(path, state, now)  # a new module that this save may import
        elif is_new and burst.states and ".py" in name:
            burst.note(path, TEMPORARY, now)
        else:
            concerned = False
        if path not in self._others.files:
            if state == GONE or not any(each.matches(path) for each in self._resources):
                return concerned
            self._others.track(path, None)
        self._others.burst.note(path, state, now)
        return concerned or state != WRITING

    def _recheck(self, top: str) -> bool:
        """Watch and poll again under a folder that came, went or was replaced."""
        prefix = os.path.join(top, "")
        folders = {each for each in self._folders if each == top or each.startswith(prefix)}
        for folder in folders:
            self._watch(folder)
        if folders:
            for files in (self._sources, self._others):
                under_top = [path for path in files.files if path.startswith(prefix)]
                self._poller.urgent += [(files, path) for path in under_top]
        if any(each.matches_folder(top) for each in self._resources):
            self._next_scan = 0.0
        return bool(folders)

    def _begin_round(self, now: float) -> None:
        if self._starting:
            then, spent = self._last_round
            self._last_round = now, time.process_time()
            idle = self._last_round[1] - spent < 0.1 * (now - then) and now > self._began + 0.05
            # A save on its way goes first: it would have to wait for the import.
            if (idle or now > self._began + LONGEST_START) and not self._sources.burst.states:
                self._switch_events_on()
        if self._poll is not None:
            pace = self._poll, float("inf")
        elif self._starting:
            pace = poller.STARTING
        else:
            pace = poller.WITHOUT_EVENTS if self._events_fail else poller.BESIDE_EVENTS
        self._next_round = now + pace[0]
        if self._resources and now >= self._next_scan:
            spent = time.thread_time()
            self._scan_resources()
            self._next_scan = now + 2 * (time.thread_time() - spent) / pace[1]
        self._follow_links(self._links.poll())
        self._poller.begin_round(pace)

    def _scan_resources(self) -> None:
        if any(resource.removed for resource in self._resources):
            self._resources = [each for each in self._resources if not each.removed]
            for path in list(self._others.files):
                if not any(each.matches(path) for each in self._resources):
                    del self._others.files[path]
        for resource in self._resources:
            paths, folders = resource.scan()
            for folder in folders:
                self._add_folder(folder)
            for path in paths - self._others.files.keys():
                self._others.track(path, None)
                self._others.poll(path)

    def _switch_events_on(self) -> None:
        self._starting = False
        self._short_interval.set(True)
        try:
            self._events = _open_events(self._wakeup)
        except Exception as error:  # whatever went wrong, polling can do the job
            self._fall_back_to_polling(getattr(error, "strerror", None) or str(error))
            return
        self._poller.urgent.clear()
        self._recheck("")
        self._notice("detail", "listening for file events")

    def _fall_back_to_polling(self, reason: str) -> None:
        if not self._events_fail:
            self._events_fail = True
            self._next_round = 0.0
            self._notice("detail", f"polling for edits, because {reason}")

    def _close_burst(self, files: FileSet) -> Saved | None:
        readings = files.read_burst()
        if readings is None:
            return None
        latest = files.burst.latest
        self._handle_events(0)
        if files.burst.latest != latest and not files.burst.overdue(time.monotonic()):
            return None  # a write began while we were reading
        unannounced = [path for path, (state, _) in files.burst.states.items() if state == POLLED]
        changed, lost = files.accept(readings)
        for folder in {os.path.dirname(path) for path in unannounced}:
            self._missed_event_is_explained |= self._watch(folder)
        if files is self._others:
            calls = [(r, path) for path in changed for r in self._resources if r.matches(path)]
            return ({}, calls) if calls else None
        if (
            self._events.live
            and not self._missed_event_is_explained
            and not changed.keys().isdisjoint(unannounced)
        ):
            self._fall_back_to_polling("a save came with no file event")
        self._missed_event_is_explained = False
        self._report_lost(lost)
        return (changed, []) if changed else None

    def _report_lost(self, lost: dict[str, OSError]) -> None:
        deleted = [path for path, error in lost.items() if isinstance(error, FileNotFoundError)]
        if len(deleted) == 1:
            self._notice("info", "the file is gone; its module keeps running", deleted[0])
        elif deleted:
            text = f"this file and {len(deleted) - 1} more are gone; their modules keep running"
            self._notice("info", text, deleted[0])
        for path in lost.keys() - deleted:
            text = f"cannot be read ({lost[path].strerror}); its module runs on until it can be"
            self._notice("warning", text, path)

    def _notice(
        self, level: Literal["detail", "info", "warning"], text: str, file: str = ""
    ) -> None:
        from rewire._model.events import Notice

        self._emit(Notice(level, text, file))


def _open_events(wakeup: Wakeup) -> EventSource:
    if sys.platform == "linux":
        from rewire._watch.inotify import InotifyEvents

        return InotifyEvents(wakeup)
    from rewire._watch.observer import ObserverEvents, watches_trees_natively

    if not watches_trees_natively():
        raise OSError("this system has no cheap file events")
    return ObserverEvents(wakeup)


_CORES = os.cpu_count() or 1


def _load() -> float:
    if sys.platform == "win32":
        return 1.0
    try:
        return os.getloadavg()[0] / _CORES
    except (AttributeError, OSError):
        return 1.0
