"""Finds the watched sources that an import could reach, loaded here or not.

A task may import a module that only the cluster ever needs, so what is loaded is not enough.
"""

from __future__ import annotations

import os
import sys
import time
from collections import deque
from itertools import islice

from rewire._loading import registry
from rewire._loading.hook import MAX_SOURCE_BYTES
from rewire._loading.select import Selector

# The working directory may be a home folder, or hold a data set.
_MOST_FILES = 5000
_MOST_BYTES = 32 * 1024 * 1024
_MOST_FOLDERS = 2000
_MOST_ENTRIES = 5000
_COARSEST_CLOCK_NS = 2_000_000_000


class Project:
    """Lists the project's files, and tells which have come or gone since it last looked."""

    def __init__(self, selector: Selector) -> None:
        self.roots: list[str] = []
        """The folders from which the top-level modules are imported."""
        self.is_cut_short = False
        self._selector = selector
        self._path: list[str] = []
        self._listings: dict[str, tuple[int, list[str], dict[str, int]]] = {}

    def may_have_changed(self) -> bool:
        """Tell whether `files` could give something else now, unless a module has been imported."""
        return sys.path != self._path or any(
            _stamp(folder) != listing[0] for folder, listing in list(self._listings.items())
        )

    def files(self) -> dict[str, str]:
        """Return the real path of each file, by the path at which an import finds it."""
        self._path = sys.path[:]
        loaded = self._loaded_files()
        entries = (os.path.realpath(entry) for entry in sys.path if type(entry) is str)
        folders = [entry for entry in dict.fromkeys(entries) if self._is_watched(entry)]
        self.roots = list(dict.fromkeys((*folders, *loaded.values())))
        packages = [
            os.path.join(root, os.path.relpath(file, root).split(os.sep)[0])
            for file, root in loaded.items()
        ]
        # What is loaded comes first, and then its packages, so that a limit cuts off neither.
        found = dict.fromkeys(loaded, 0)
        self.is_cut_short = False
        seen: set[str] = set()
        self._search([each for each in packages if not each.endswith(".py")], found, seen)
        self._search(folders, found, seen)
        self._listings = {folder: self._listings[folder] for folder in seen}
        return {file: self._selector.real_path(file) for file in found}

    def _loaded_files(self) -> dict[str, str]:
        """Return the root of each module that was imported by name."""
        roots = {}
        for module in registry.modules():
            parts = module.name.split(".")
            stem = os.path.abspath(module.filename).removesuffix(".py")
            is_package = stem.endswith(os.sep + "__init__")
            tail = os.path.join("", *parts, *["__init__"] * is_package)
            if stem.endswith(os.sep + tail):
                root = os.path.realpath(stem.removesuffix(tail))
                roots[os.path.join(root, tail + ".py")] = root
        return roots

    def _search(self, starts: list[str], found: dict[str, int], seen: set[str]) -> None:
        waiting, size = deque(starts), sum(found.values())
        while waiting:
            folder = waiting.popleft()
            if folder in seen:
                continue
            seen.add(folder)
            folders, files = self._listing(folder)
            waiting += folders
            for file in files.keys() - found.keys():
                found[file] = files[file]
                size += files[file]
            if len(found) > _MOST_FILES or size > _MOST_BYTES or len(seen) > _MOST_FOLDERS:
                self.is_cut_short = True
                return

    def _listing(self, folder: str) -> tuple[list[str], dict[str, int]]:
        """Return the watched folders in a folder, and its watched files with their sizes."""
        stamp = _stamp(folder)
        if folder not in self._listings or self._listings[folder][0] != stamp:
            # A file system with a coarse clock may give a later change the same time.
            stamp = -1 if abs(time.time_ns() - stamp) < _COARSEST_CLOCK_NS else stamp
            try:
                with os.scandir(folder) as entries:
                    self._listings[folder] = (
                        stamp,
                        *self._sort(list(islice(entries, _MOST_ENTRIES))),
                    )
            except OSError:
                self._listings[folder] = stamp, [], {}
        return self._listings[folder][1:]

    def _sort(self, entries: list[os.DirEntry[str]]) -> tuple[list[str], dict[str, int]]:
        folders, files = [], {}
        for entry in entries:
            name, dot, ending = entry.name.partition(".")
            if not name.isidentifier() or name == "__pycache__":
                continue
            if not dot and entry.is_dir() and self._is_watched(entry.path):
                if not (entry.is_symlink() and _leads_upwards(entry.path)):
                    folders.append(entry.path)
            elif ending == "py" and entry.is_file() and self._selector.decide(entry.path)[0]:
                if (size := entry.stat().st_size) <= MAX_SOURCE_BYTES:
                    files[entry.path] = size
        return folders, files

    def _is_watched(self, folder: str) -> bool:
        return self._selector.decide(os.path.join(folder, "__init__.py"))[0]


def _stamp(folder: str) -> int:
    try:
        return os.stat(folder).st_mtime_ns
    except OSError:
        return 0


def _leads_upwards(link: str) -> bool:
    inside = os.path.join(os.path.realpath(os.path.dirname(link)), "")
    return inside.startswith(os.path.join(os.path.realpath(link), ""))
