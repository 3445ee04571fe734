"""Carries the program's messages to its supervisor.

The program appends to a file, by name. So it holds no descriptor that it could close or leak to
a child, and what it wrote is still there after it has died.
"""

import contextlib
import os
import signal
import sys
import time

VARIABLE = "REWIRE_SUPERVISOR"

SAW_SAVE = "saw-save"
RESTART = "restart"
CRASHED = "crashed"
STOPPING = "stopping"
"""The program has run its own SIGTERM handler, on a system where no other process can."""


class MessageFile:
    """Appends messages to a temporary file, and reads them back in the supervisor."""

    def __init__(self, path: str, supervisor: int) -> None:
        self.path = path
        self._supervisor = supervisor

    @property
    def address(self) -> str:
        return f"{self._supervisor}:{self.path}"

    @classmethod
    def at(cls, address: str) -> "MessageFile":
        supervisor, _, path = address.partition(":")
        return cls(path, int(supervisor))

    @classmethod
    def create(cls) -> "MessageFile":
        import tempfile

        descriptor, path = tempfile.mkstemp(prefix="rewire-restart-")
        os.close(descriptor)
        return cls(path, os.getpid())

    def post(self, *messages: str) -> None:
        with contextlib.suppress(OSError):
            with open(self.path, "a", encoding="ascii") as file:
                file.write("".join(f"{message} {time.time()}\n" for message in messages))
            if sys.platform != "win32":
                # The supervisor wakes for this signal anyway, and any other process ignores it.
                os.kill(self._supervisor, signal.SIGCHLD)

    def read(self) -> dict[str, float]:
        """Return each message that was posted, with the time when it last was."""
        try:
            with open(self.path, encoding="ascii") as file:
                lines = [line.split() for line in file if line.endswith("\n")]
        except OSError:
            return {}
        return {message: float(moment) for message, moment in lines}

    def empty(self) -> None:
        with open(self.path, "wb"):
            pass

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            os.remove(self.path)
