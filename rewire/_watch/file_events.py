"""Defines the kinds of file event, and the interface of a source of them."""

from __future__ import annotations

from rewire._watch.threads import Wakeup

WRITING = "writing"
"""The file was written to and is still open."""
CREATED = "created"
"""It is new, and still open."""
SAVED = "saved"
"""It was closed after writing, or renamed into place."""
CHANGED = "changed"
"""It changed, on a system that does not say when the writer is done."""
GONE = "gone"
POLLED = "polled"
"""No event came: a poll saw that it had changed."""
FOLDER = "folder"
"""Anything may have happened under this path. The empty path stands for all."""

FileEvent = tuple[str, str]
"""A path, and one of the above."""


class EventSource:
    """Reports file events. This base class has none, which leaves everything to polling."""

    live = False

    def __init__(self, wakeup: Wakeup) -> None:
        self._wakeup = wakeup

    def watch(self, folder: str) -> bool:
        """Listen to the folder that is now at this path. Return whether that is new."""
        return False

    def wait(self, seconds: float) -> list[FileEvent]:
        self._wakeup.wait(seconds)
        return []

    def sleep(self, seconds: float) -> None:
        """Wait, and let events pile up meanwhile."""
        self._wakeup.wait(seconds)

    def wake(self) -> None:
        """End a `wait` or a `sleep`, from any thread."""
        self._wakeup.set()

    def suspend(self) -> None:
        """End any threads. The next wait starts them again, and makes up for what was missed."""

    def close(self) -> None:
        pass
