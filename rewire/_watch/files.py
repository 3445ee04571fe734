"""Tracks what is known of each watched file, and finds those that have new content."""

from __future__ import annotations

import os
import sys
import time

from rewire._model.paths import open_shared, other_form
from rewire._watch import git
from rewire._watch.burst import Burst
from rewire._watch.file_events import CHANGED, GONE, POLLED, SAVED

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    Summary = tuple[int, int, bool]
    Reading = tuple[int, bytes | OSError]

MISSING = 0
PARTIAL_HOLD = 1.0
"""How long content that looks cut short must stand before it is believed."""
GIT_HOLD = 5.0
RECENT = 8
_OPEN_FLAGS = os.O_RDONLY | getattr(os, "O_BINARY", 0) | getattr(os, "O_NONBLOCK", 0)


def summarise(content: bytes) -> Summary:
    return hash(content), len(content), content.endswith(b"\n")


def _signature(status: os.stat_result) -> int:
    # The change time gives away a backdated file, and the inode one that was renamed into place.
    return hash((status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino))


def signature_of(path: str) -> int:
    try:
        return _signature(os.stat(path))
    except OSError:
        return MISSING


def read(path: str, largest: int = sys.maxsize) -> Reading:
    """Return a file's signature and content. Past `largest` bytes, time and size stand for that."""
    signature = signature_of(path)  # by path, since on Windows `fstat` has another change time
    try:
        descriptor = open_shared(path, _OPEN_FLAGS)
        try:
            status = os.fstat(descriptor)
            if status.st_size > largest:
                return signature, b"%d %d\n" % (status.st_mtime_ns, status.st_size)
            content = b""
            while part := os.read(descriptor, status.st_size + 4096):
                content += part
            return signature, content
        finally:
            os.close(descriptor)
    except OSError as error:
        return signature_of(path), error


class TrackedFile:
    """Holds a file's last signature on disk, and a summary of the content that the program has."""

    __slots__ = ("_known", "left_behind", "signature", "unreadable")

    def __init__(self, known: Callable[[], bytes] | Summary | None) -> None:
        self._known = known
        self.signature: int | None = None
        self.unreadable = False
        self.left_behind = False
        """A link that led here leads elsewhere now, so it is no news if the file goes."""

    @property
    def known(self) -> Summary | None:
        if callable(self._known):
            self._known = summarise(self._known())
        return self._known

    @known.setter
    def known(self, summary: Summary | None) -> None:
        self._known = summary

    def looks_cut_short(self, content: bytes, was_closed: bool) -> bool:
        if self.known is None:
            return not content
        _, size, ended_line = self.known
        if not content:
            return size > 0
        if ended_line and not content.endswith(b"\n"):
            return True
        return not was_closed and len(content) < 0.9 * size


class FileSet:
    """Tracks files whose saves are delivered together."""

    def __init__(self, quiet_period: float | None, largest: int = sys.maxsize) -> None:
        self.files: dict[str, TrackedFile] = {}
        self.burst = Burst(quiet_period)
        self.recent: dict[str, None] = {}
        """The files that were saved last, which are the likeliest to be saved next."""
        self._largest = largest

    def track(self, path: str, known: Callable[[], bytes] | Summary | None) -> None:
        tracked = TrackedFile(known)
        if path in self.files and self.files[path].known != tracked.known:
            tracked.known = None  # two modules run different versions, so one of them is behind
        self.files[path] = tracked

    def follow_link(self, old: str, new: str) -> None:
        """Count the file that a link now leads to as saved."""
        if old in self.files and os.path.realpath(old) == old:
            self.files[old].left_behind = True  # it may have been imported by its own name too
        else:
            self.files.pop(old, None)
            self.burst.states.pop(old, None)
        self.files[new] = tracked = TrackedFile(None)
        tracked.signature = signature_of(new)
        self.burst.note(new, GONE if tracked.signature == MISSING else CHANGED, time.monotonic())

    def poll(self, path: str, read_content: bool = False) -> bool:
        """Return whether a file has changed. `read_content` distrusts its time stamps."""
        tracked = self.files.get(path)
        if tracked is None:
            return False
        if tracked.signature is None or (read_content and path not in self.burst.states):
            signature, content = read(path, self._largest)
            changed = isinstance(content, bytes) and summarise(content) != tracked.known
            changed |= tracked.signature not in (None, signature)
            if tracked.signature is None and signature == MISSING:
                changed = os.path.isfile(other_form(path))
        else:
            signature = signature_of(path)
            changed = signature != tracked.signature
        tracked.signature = signature
        if changed:
            self.burst.note(path, GONE if signature == MISSING else POLLED, time.monotonic())
            self._remember(path)
        return changed

    def _remember(self, path: str) -> None:
        self.recent.pop(path, None)
        self.recent[path] = None
        if len(self.recent) > RECENT:
            del self.recent[next(iter(self.recent))]

    def read_burst(self) -> dict[str, Reading] | None:
        """Read the files of a burst that has gone quiet, unless there are signs of more to come."""
        burst, now = self.burst, time.monotonic()
        may_wait = not burst.overdue(now)
        if may_wait and any(state in (POLLED, GONE) for state, _ in burst.states.values()):
            # Where one change came with no event, others may have.
            changed = [path for path in self.files if self.poll(path)]
            if changed:
                return None
        paths = [path for path in burst.states if path in self.files]
        folders = {os.path.dirname(path) for path in paths}
        if may_wait and now < burst.latest + GIT_HOLD and git.is_rewriting_tree(folders):
            burst.postpone(now + 0.02)
            return None
        readings = {path: read(path, self._largest) for path in paths}
        if not may_wait:
            return readings
        for path, (signature, content) in readings.items():
            state, since = burst.states[path]
            tracked = self.files[path]
            if state == POLLED and signature != tracked.signature:
                self.poll(path)
                return None
            if (
                now < since + PARTIAL_HOLD
                and isinstance(content, bytes)
                and tracked.looks_cut_short(content, was_closed=state == SAVED)
            ):
                burst.postpone(since + PARTIAL_HOLD)
                return None
        return readings

    def accept(self, readings: dict[str, Reading]) -> tuple[dict[str, bytes], dict[str, OSError]]:
        """End the burst. Return the content that is new, and the files newly found unreadable."""
        self.burst.states.clear()
        changed, lost = {}, {}
        for path, (signature, content) in readings.items():
            tracked = self.files[path]
            tracked.signature = signature
            self._remember(path)
            if isinstance(content, OSError):
                if not (tracked.unreadable or tracked.left_behind):
                    lost[path] = content
            elif (summary := summarise(content)) != tracked.known:
                tracked.known = summary
                changed[path] = content
            tracked.unreadable = isinstance(content, OSError)
        return changed | self._successors(lost), lost

    def _successors(self, lost: dict[str, OSError]) -> dict[str, bytes]:
        """Return the source of each module that has become a package, or the reverse."""
        found = {}
        for path in [path for path, tracked in self.files.items() if tracked.unreadable]:
            if path.endswith(".py") and (other := other_form(path)) not in self.files:
                if isinstance(content := read(other, self._largest)[1], bytes):
                    found[other] = content
                    lost.pop(path, None)
        return found
