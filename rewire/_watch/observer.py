"""Reads file events on macOS and Windows, through watchdog's observer.

There the system watches a whole tree without walking it, so a few recursive watches cover all.
"""

import os
from collections import deque

from watchdog.events import FileSystemEvent, FileSystemEventHandler
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

from rewire._watch.file_events import CHANGED, FOLDER, GONE, SAVED, EventSource, FileEvent
from rewire._watch.threads import Wakeup, wait_for_thread_exit

MOST_TREES = 8
"""Each tree costs a thread."""
COLLECTING_TIME = 0.015
"""On Windows watchdog holds events back for its whole time-out, which by default is a second."""
_KINDS = {"created": CHANGED, "modified": CHANGED, "closed": SAVED, "deleted": GONE, "moved": GONE}


def watches_trees_natively() -> bool:
    """Return whether the system itself can watch a tree.

    Watchdog's fallbacks open or poll every file of a tree, virtualenvs included.
    """
    return getattr(Observer, "__name__", "") in ("FSEventsObserver", "WindowsApiObserver")


def covering_trees(folders: set[str]) -> set[str]:
    """Return at most MOST_TREES folders that hold all the given ones, drives permitting."""
    while True:
        trees = {folder for folder in folders if folders.isdisjoint(_ancestors(folder))}
        deepest = max((len(_ancestors(tree)) for tree in trees), default=0)
        if len(trees) <= MOST_TREES or not deepest:
            return trees
        folders = {os.path.dirname(t) if len(_ancestors(t)) == deepest else t for t in trees}


def _ancestors(folder: str) -> list[str]:
    parent = os.path.dirname(folder)
    return [] if parent == folder else [parent, *_ancestors(parent)]


class ObserverEvents(EventSource, FileSystemEventHandler):
    """Collects the events of a few recursive watches from watchdog's threads."""

    live = True

    def __init__(self, wakeup: Wakeup) -> None:
        super().__init__(wakeup)
        self._pid = os.getpid()
        self._folders: set[str] = set()
        self._trees: dict[str, int] = {}  # with their inodes, to tell when one was replaced
        self._observer: BaseObserver | None = None
        self._pending: deque[FileEvent] = deque()
        self._outdated = False

    def watch(self, folder: str) -> bool:
        new = folder not in self._folders
        self._folders.add(folder)
        tree = next((each for each in (folder, *_ancestors(folder)) if each in self._trees), None)
        if tree is None or self._trees[tree] != _inode(tree):
            self._outdated = new = True
        return new

    def wait(self, seconds: float) -> list[FileEvent]:
        if self._outdated:
            self._observe()
        if not self._pending:
            self._wakeup.wait(seconds)
        return [self._pending.popleft() for _ in range(len(self._pending))]

    def _observe(self) -> None:
        self.suspend()
        self._outdated = False
        self._trees = {tree: _inode(tree) for tree in covering_trees(self._folders)}
        self._observer = Observer(timeout=COLLECTING_TIME)
        self._observer.start()
        for tree in filter(os.path.isdir, self._trees):
            self._observer.schedule(self, tree, recursive=True)
        self._pending.append(("", FOLDER))

    def on_any_event(self, event: FileSystemEvent) -> None:
        kind = _KINDS.get(event.event_type)
        if kind is None or (event.is_directory and event.event_type == "modified"):
            return
        for raw_path, file_event in ((event.src_path, kind), (event.dest_path, SAVED)):
            path = os.fsdecode(raw_path)
            if os.path.dirname(path) in self._folders or (path and event.is_directory):
                self._pending.append((path, FOLDER if event.is_directory else file_event))
                self._wakeup.set()

    def suspend(self) -> None:
        observer, self._observer = self._observer, None
        self._outdated = True
        if observer is not None and self._pid == os.getpid():
            observer.stop()
            observer.join()
            wait_for_thread_exit(observer.native_id)

    def close(self) -> None:
        self.suspend()


def _inode(path: str) -> int:
    try:
        return os.stat(path).st_ino
    except OSError:
        return 0
