"""Source text that stands in for the files on disk, which need not even exist."""

from __future__ import annotations

import os
import sys

from rewire._model.paths import read_shared

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable


class Overlay:
    """Reads a source from pushed text if there is some, and otherwise from the disk."""

    def __init__(self) -> None:
        self.texts: dict[str, bytes] = {}
        """By real path. Replaced as a whole and never changed, so any thread can read it."""
        self.roots: tuple[str, ...] = ()
        """Folders whose overlaid files an import finds ahead of all that is on `sys.path`."""

    def read(self, path: str) -> bytes:
        text = self.texts.get(path)
        return read_shared(path) if text is None else text

    def find(self, name: str, path: Iterable[str] | None, on_disk: str | None) -> str | None:
        """Return the overlaid file that an import would find, unless `on_disk` comes first."""
        texts = self.texts
        if path is None:
            for file in candidates(name, self.roots):
                if file in texts:
                    return file
        files = candidates(name, path)
        found = next((file for file in files if file in texts), None)
        if found and on_disk:
            on_disk = os.path.realpath(on_disk)
            return found if on_disk in files[files.index(found) + 1 :] else None
        return found

    def find_folders(self, name: str, path: Iterable[str] | None) -> list[str]:
        """Return the folders, on disk or not, that hold overlaid files of a namespace package."""
        return [
            folder
            for folder in _stems(name, [*self.roots, *sys.path] if path is None else path)
            if any(file.startswith(folder + os.sep) for file in self.texts)
        ]


def candidates(name: str, path: Iterable[str] | None) -> list[str]:
    """Return the real paths at which a module's source could be, in the order of the search."""
    return [
        file
        for stem in _stems(name, path)
        for file in (os.path.join(stem, "__init__.py"), stem + ".py")
    ]


def _stems(name: str, path: Iterable[str] | None) -> list[str]:
    tail = name.rpartition(".")[2]
    entries = sys.path if path is None else path
    return [os.path.join(os.path.realpath(entry), tail) for entry in entries if type(entry) is str]


def show_in_tracebacks(filename: str, source: bytes) -> None:
    import linecache
    from importlib.util import decode_source

    try:
        lines = [line + "\n" for line in decode_source(source).removesuffix("\n").split("\n")]
    except (SyntaxError, ValueError):  # the import is about to say so
        return
    # An entry without a time is never checked against the disk.
    linecache.cache[filename] = (len(source), None, lines, filename)
