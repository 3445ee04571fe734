"""Lets a server of the standard library's kind finish its requests before it restarts."""

from __future__ import annotations

import atexit
import os
import signal
import sys
import threading
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Host

FIRST_REQUEST = 0.5
"""A connection that has sent nothing for so many seconds is a browser's spare one."""
_LONGEST_REQUEST = 5.0
_TICK = 0.002


class Requests:
    """Knows which connections have a request under way, or are about to send their first."""

    def __init__(self, host: Host, server_class: Any, handler_class: Any) -> None:
        self._host = host
        self._deadlines: dict[int, float] = {}  # by the id of a socket
        self._accepting = threading.Lock()
        self._is_draining = False
        host.wrap(server_class, "serve_forever", self._serve)
        host.wrap(server_class, "get_request", self._accept)
        host.wrap(handler_class, "parse_request", self._begin)
        host.wrap(handler_class, "handle_one_request", self._handle)

    def _serve(self, original: Any, server: Any, *args: Any, **kwargs: Any) -> Any:
        may_restart = self._host.server_listens([server.fileno()], self._drain)
        if may_restart and threading.current_thread() is threading.main_thread():
            if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
                signal.signal(signal.SIGTERM, self._terminate)
        self._host.server_has_started()
        return original(server, *args, **kwargs)

    def _accept(self, original: Any, server: Any) -> Any:
        with self._accepting:
            if not self._is_draining:
                connection, address = original(server)
                self._deadlines[id(connection)] = time.monotonic() + FIRST_REQUEST
                return connection, address
        time.sleep(_TICK)
        raise OSError("the server is restarting")  # its loop goes on, and the connection waits

    def _begin(self, original: Any, handler: Any) -> Any:
        self._deadlines[id(handler.request)] = time.monotonic() + _LONGEST_REQUEST
        return original(handler)

    def _handle(self, original: Any, handler: Any) -> None:
        try:
            original(handler)
        finally:
            self._deadlines.pop(id(handler.request), None)

    def _drain(self) -> None:
        with self._accepting:
            self._is_draining = True
        while time.monotonic() < max(list(self._deadlines.values()), default=0):
            time.sleep(_TICK)

    def _terminate(self, number: int, frame: object) -> None:
        """Run the exit functions before a restart, as the servers' own reloaders do."""
        if self._is_draining:
            atexit._run_exitfuncs()
            for stream in filter(None, (sys.stdout, sys.stderr)):
                stream.flush()
        signal.signal(number, signal.SIG_DFL)
        os.kill(os.getpid(), number)
