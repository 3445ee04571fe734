"""Connects a program that `subprocess` has started to the process that started it."""

from __future__ import annotations

import socket
import sys
from typing import Any

from rewire._own_imports import PRIVATE
from rewire._remote.channels.link import decode, unpack
from rewire._remote.processes.worker_entry import open_worker_session


def join_parent(connection: Any, knock: str, answer: str) -> None:
    """Knock, take the parent's settings and edits, and follow it from now on."""
    timeout = connection.gettimeout()
    channel = socket.socket(fileno=connection.detach())
    try:
        channel.settimeout(timeout)
        channel.sendall(knock.encode() + b"\n")
        state = decode(_first_line(channel))
        if state.get("answer") != answer:
            raise ConnectionError("something other than its parent has answered")
        # The child may run in another environment, which lacks the libraries that we need.
        sys.modules[PRIVATE].__path__ += state["libraries"]
        state["overlay"] = unpack(state["overlay"])
        settings = state["settings"].items()
        state["settings"] = {key: tuple(v) if type(v) is list else v for key, v in settings}
        open_worker_session(state, channel)
    except BaseException:
        channel.close()
        raise


def _first_line(channel: socket.socket) -> bytearray:
    """Read one line and no further, since a batch may follow it."""
    line = bytearray()
    while not line.endswith(b"\n"):
        waiting = channel.recv(1 << 16, socket.MSG_PEEK)
        if not waiting:
            raise ConnectionError("its parent has hung up")
        line += channel.recv(waiting.find(b"\n") + 1 or len(waiting))
    return line
