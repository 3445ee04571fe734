"""Listens for the Python programs that this process has started, and takes them on as workers."""

from __future__ import annotations

import contextlib
import hmac
import os
import socket
import sys
import time

from rewire._own_imports import PRIVATE
from rewire._own_imports.shadows import is_stdlib_entry
from rewire._remote.channels.link import Link, pack
from rewire._remote.channels.socket_loop import Endpoint, socket_loop
from rewire._remote.processes.spawn import state_for_a_worker
from rewire._remote.processes.workers import Workers
from rewire._session.session import Session

_SECONDS_TO_KNOCK = 10.0
_LONGEST_KNOCK = 10_000
_LONGEST_FOLDER = 70  # a socket's path may have 104 bytes on macOS


class Door(Endpoint):
    """Accepts connections on a private Unix socket, or where there are none, on loopback.

    Each side proves itself with a secret from the child's environment, since a port is open to all.
    """

    def __init__(self, session: Session) -> None:
        self.session = session
        self.knock, self.answer = os.urandom(16).hex(), os.urandom(16).hex()
        self._folder = ""
        self._pid = os.getpid()
        listener, place = self._listen()
        super().__init__(listener)
        self.address = " ".join((self.knock, self.answer, place))
        Workers.of(session)
        session.call_on_close(self._remove_folder)
        socket_loop.add(self)

    def _listen(self) -> tuple[socket.socket, str]:
        if not hasattr(socket, "AF_UNIX"):
            listener = socket.create_server(("127.0.0.1", 0))
            return listener, str(listener.getsockname()[1])
        temporary = os.environ.get("TMPDIR", "")
        if not os.path.isabs(temporary) or len(os.fsencode(temporary)) > _LONGEST_FOLDER:
            temporary = "/tmp"
        self._folder = os.path.join(temporary, f"rewire-{os.urandom(6).hex()}")
        os.mkdir(self._folder, 0o700)
        place = os.path.join(self._folder, "door")
        return socket.create_server(place, family=socket.AF_UNIX), place

    def _remove_folder(self) -> None:
        if self._folder and self._pid == os.getpid():
            with contextlib.suppress(OSError):
                os.unlink(os.path.join(self._folder, "door"))
                os.rmdir(self._folder)

    def on_readable(self) -> None:
        with contextlib.suppress(OSError):  # it has given up, or no descriptors are left
            socket_loop.add(_Visitor(self, self.channel.accept()[0]))


class _Visitor(Link):
    """Reads the first message of a connection, which decides whether it becomes a worker's."""

    def __init__(self, door: Door, channel: socket.socket) -> None:
        super().__init__(channel)
        self._door = door
        self.deadline = time.monotonic() + _SECONDS_TO_KNOCK

    def on_readable(self) -> None:
        super().on_readable()
        if len(self.unread) > _LONGEST_KNOCK:
            self.close()

    def on_line(self, line: bytearray) -> None:
        knock, _, complaint = bytes(line).partition(b" ")
        door, session = self._door, self._door.session
        if not hmac.compare_digest(knock, door.knock.encode()):
            self.close()
        elif complaint:
            text = f"a subprocess will not follow edits: {complaint.decode(errors='replace')}"
            Workers.of(session).show_warning_once(text)
            self.close()
        elif socket_loop.remove(self):
            Workers.of(session).add(self.channel, ready=False, greeting=self._greeting)

    def _greeting(self) -> dict[str, object]:
        state = state_for_a_worker(self._door.session)
        libraries = [each for each in sys.modules[PRIVATE].__path__ if not is_stdlib_entry(each)]
        return state | {
            "answer": self._door.answer,
            "overlay": pack(state["overlay"]),
            "libraries": libraries,
        }
