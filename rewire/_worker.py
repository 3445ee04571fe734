"""Where an interpreter that multiprocessing has started enters rewire."""

import sys

from rewire import _own_imports

TYPE_CHECKING = False
if TYPE_CHECKING:
    from socket import socket
    from typing import Any


def enter(ticket: "dict[str, Any]", channel: "socket | None") -> None:
    """Without a channel to a parent this is the forkserver, which only instruments its imports."""
    sys.path[:] = ticket.get("path", sys.path)
    _own_imports.install()
    from rewire._start import open_worker_session

    open_worker_session(ticket, channel)
