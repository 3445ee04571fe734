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
LISTENERS_VARIABLE = "REWIRE_LISTENERS"

SAW_SAVE = "saw-save"
RESTART = "restart"
CRASHED = "crashed"
STOPPING = "stopping"
"""The program has run its own SIGTERM handler, on a system where no other process can."""
EXPLAINED = "explained"
"""The log has said why the program restarts."""
SERVER = "server"
"""The program is a server, which ends with a status of its own if its app is broken."""
LISTENING = "listening"
STARTED = "started"
"""A server is ready, and IMPORTS describes its run."""
NO_ADDRESS = "no-address"
PRELOADED_TOO_EARLY = "preloaded-too-early"

# Files beside the messages.
SOCKETS = "sockets"
IMPORTS = "imports"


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

        folder = tempfile.mkdtemp(prefix="rewire-restart-")  # which only this user can enter
        return cls(os.path.join(folder, "messages"), os.getpid())

    def beside(self, name: str) -> str:
        return os.path.join(os.path.dirname(self.path), name)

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
        os.makedirs(self.beside(""), 0o700, exist_ok=True)  # temporary files get cleaned up
        with open(self.path, "wb"):
            pass

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            for name in os.listdir(self.beside("")):
                os.remove(self.beside(name))
            os.rmdir(self.beside(""))
