"""What the system can tell about files, and the source that tells nothing."""

from __future__ import annotations

from rewire._watch.threads import Bell

WRITING = "writing"
"""The file was written to and is still open."""
CREATED = "created"
"""It is new, and still open."""
SAVED = "saved"
"""It was closed after writing, or renamed into place."""
CHANGED = "changed"
"""It changed, on a system that does not say when the writer is done."""
GONE = "gone"
FOUND = "found"
"""No event came: a poll saw that it had changed."""
FOLDER = "folder"
"""Anything may have happened under this path. The empty path stands for all."""

Hint = tuple[str, str]
"""A path, and one of the above."""


class Events:
    """A source of hints. This one has none, which leaves everything to polling."""

    live = False

    def __init__(self, bell: Bell) -> None:
        self._bell = bell

    def watch(self, folder: str) -> bool:
        """Listen to the folder that is now at this path. Return whether that is new."""
        return False

    def wait(self, seconds: float) -> list[Hint]:
        self._bell.wait(seconds)
        return []

    def nap(self, seconds: float) -> None:
        """Wait, and let hints pile up meanwhile."""
        self._bell.wait(seconds)

    def wake(self) -> None:
        """End a wait or a nap, from any thread."""
        self._bell.ring()

    def suspend(self) -> None:
        """End any threads. The next wait starts them again, and makes up for what was missed."""

    def close(self) -> None:
        pass
