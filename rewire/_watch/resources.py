"""Finds the files, other than modules, that a path or a glob names."""

from __future__ import annotations

import os

from rewire._watch.files import read, summarise

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

LARGEST = 1 << 20
"""A larger resource is compared by its size and time instead of its content."""
_EITHER = "\n"  # no sensible name holds it, so it takes nothing from the program's own patterns


def any_of(*names: str) -> str:
    """Return the part of a pattern that matches any of these, so that one walk finds them all."""
    return _EITHER.join(names)


class Pattern:
    """Matches files. `**` spans folders, and a folder stands for all that it holds."""

    def __init__(self, pattern: str) -> None:
        self._root = os.path.abspath(pattern)
        self._parts: list[str] = []
        if os.path.isdir(self._root):
            self._parts = ["**", "*"]
        else:
            # A name may hold brackets, so whatever exists as it is written is no glob.
            literal = os.path.exists(self._root)
            while not self._parts or (_is_glob(pattern) and not os.path.isdir(pattern)):
                pattern, part = os.path.split(os.path.normpath(pattern))
                self._parts.insert(0, part.replace("[", "[[]") if literal else part)
            self._root = os.path.abspath(pattern)
            if self._parts[-1] == "**":
                self._parts.append("*")

    def matches(self, path: str) -> bool:
        prefix = os.path.join(self._root, "")
        return path.startswith(prefix) and _match(path[len(prefix) :].split(os.sep), self._parts)

    def matches_folder(self, folder: str) -> bool:
        """Return whether a change to this folder could bring files that match."""
        folder, root = os.path.join(folder, ""), os.path.join(self._root, "")
        return root.startswith(folder) or (len(self._parts) > 1 and folder.startswith(root))

    def scan(self) -> tuple[set[str], set[str]]:
        """Return the files that match, and the folders in which more could appear."""
        files: set[str] = set()
        folders: set[str] = set()
        pending = [(self._root, self._parts)]
        while pending:
            folder, (part, *rest) = pending.pop()
            folders.add(folder)
            if part == "**":
                pending.append((folder, rest))
            if not _is_glob(part):
                path = os.path.join(folder, part)
                if rest:
                    pending.append((path, rest))
                elif os.path.isfile(path):
                    files.add(path)
                continue
            for entry in _entries(folder):
                if not _match_name(entry.name, part):
                    continue
                if not rest:
                    if os.path.isfile(entry.path):
                        files.add(entry.path)
                elif _may_enter(entry):
                    pending.append((entry.path, [part, *rest] if part == "**" else rest))
        return files, folders


class Resource(Pattern):
    """Holds what the matching files were at first, and the callback for their changes."""

    def __init__(self, pattern: str, callback: Callable[[str], None]) -> None:
        super().__init__(pattern)
        self._callback = callback
        self.removed = False
        # Read now: the caller may change a file before the watcher's thread has heard of it.
        self.initial = {
            path: summarise(content)
            for path in self.scan()[0]
            if isinstance(content := read(path, LARGEST)[1], bytes)
        }

    def remove(self) -> None:
        self.removed = True

    def notify(self, path: str) -> None:
        if not self.removed:
            self._callback(path)


def _is_glob(text: str) -> bool:
    return any(mark in text for mark in "*?[" + _EITHER)


def _entries(folder: str) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return list(entries)
    except OSError:
        return []


def _may_enter(entry: os.DirEntry[str]) -> bool:
    return (
        entry.is_dir(follow_symlinks=False)
        and entry.name not in ("node_modules", "site-packages", "__pycache__")
        and not os.path.exists(os.path.join(entry.path, "pyvenv.cfg"))
        and not os.path.exists(os.path.join(entry.path, "conda-meta"))
    )


def _match_name(name: str, part: str) -> bool:
    """Match one part of a path. A wildcard skips hidden files, as in the shell, and backups."""
    if _EITHER in part:
        return any(_match_name(name, each) for each in part.split(_EITHER))
    if (name.startswith(".") and part[0] != ".") or (name.endswith("~") and part[-1] != "~"):
        return False
    from fnmatch import fnmatch  # it imports re, which a watcher without resources can spare

    return fnmatch(name, part)


def _match(names: list[str], parts: list[str]) -> bool:
    if not names or not parts:
        return not names and not parts
    if parts[0] != "**":
        return _match_name(names[0], parts[0]) and _match(names[1:], parts[1:])
    return _match(names, parts[1:]) or (_match_name(names[0], "*") and _match(names[1:], parts))
