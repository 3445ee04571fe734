"""Keeps a server's listening sockets open while it restarts, so that requests wait. POSIX only.

The program sends them to its supervisor. The next run inherits them, and gets one in place of its
own socket when it binds that to the same address.
"""

import contextlib
import os
import socket
from collections.abc import Callable, Iterable
from typing import Any

from rewire._remote.restart.messages import LISTENERS_VARIABLE

_MOST = 64


def send(address: str, descriptors: list[int]) -> None:
    """Send a server's sockets to the supervisor. Without that, its port closes at a restart."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:  # type: ignore[attr-defined, unused-ignore]
        link.setblocking(False)
        link.connect(address)
        socket.send_fds(link, [b"."], descriptors[:_MOST])  # type: ignore[attr-defined, unused-ignore]


class KeptSockets:
    """The supervisor's copies of the sockets on which the last run has listened."""

    def __init__(self, address: str) -> None:
        self._sockets: dict[object, socket.socket] = {}  # by address
        self._is_of_an_earlier_run = False
        self._inbox = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)  # type: ignore[attr-defined, unused-ignore]
        self._inbox.setblocking(False)
        with contextlib.suppress(OSError):  # the path may be too long
            self._inbox.bind(address)

    def receive(self) -> None:
        """Take in what the program has sent. Its first sockets replace those of earlier runs."""
        while True:
            try:
                descriptors = socket.recv_fds(self._inbox, 1, _MOST)[1]  # type: ignore[attr-defined, unused-ignore]
            except OSError:
                return
            if self._is_of_an_earlier_run:
                self._is_of_an_earlier_run = False
                while self._sockets:
                    self._sockets.popitem()[1].close()
            for each in (socket.socket(fileno=descriptor) for descriptor in descriptors):
                # A server removes the file of a Unix socket as it stops.
                is_wanted = each.family in (socket.AF_INET, socket.AF_INET6)
                if is_wanted and each.getsockname() not in self._sockets:
                    self._sockets[each.getsockname()] = each
                else:
                    each.close()

    def let_requests_wait(self) -> None:
        """Make room for the connections that come while no server accepts them."""
        self.receive()
        for each in self._sockets.values():
            with contextlib.suppress(OSError):
                each.listen(socket.SOMAXCONN)

    def pass_on(self) -> None:
        """Have the next run inherit the sockets."""
        self._is_of_an_earlier_run = True
        for each in self._sockets.values():
            each.set_inheritable(True)
        os.environ[LISTENERS_VARIABLE] = " ".join(
            str(each.fileno()) for each in self._sockets.values()
        )

    def leave_to_the_program(self) -> None:
        """Give up the descriptors, in a fork that is to run the program."""
        self._inbox.close()
        for each in self._sockets.values():
            each.detach()


class InheritedSockets:
    """Hands the sockets of the last run to the program, as it binds their addresses."""

    def __init__(self, descriptors: Iterable[int], on_failure: Callable[[], None]) -> None:
        """`on_failure` hears of an address that cannot be had, which no edit will mend."""
        self._sockets = [socket.socket(fileno=each) for each in descriptors]
        for each in self._sockets:
            each.set_inheritable(False)
        plain_bind = socket.socket.bind

        def bind(own: socket.socket, address: Any) -> None:
            if not self._take(own, address):
                try:
                    plain_bind(own, address)
                except OSError:
                    on_failure()
                    raise

        self._bind = bind
        socket.socket.bind = bind  # type: ignore[assignment]

    def _take(self, own: socket.socket, address: Any) -> bool:
        for kept in self._sockets:
            if (own.family, own.type) == (kept.family, kept.type):
                if address[1] == kept.getsockname()[1]:
                    self._sockets.remove(kept)
                    with kept:
                        if _is_host_of(kept, address[0]):
                            os.dup2(kept.fileno(), own.fileno(), own.get_inheritable())
                            own.settimeout(own.gettimeout())  # which sets the new one's mode
                            return True
                        # Another host on the same port: the supervisor's copy must stop listening.
                        with contextlib.suppress(OSError):
                            kept.shutdown(socket.SHUT_RDWR)
                    return False
        return False

    def close_the_rest(self) -> None:
        """Close those that the server has not asked for, now that it listens."""
        while self._sockets:
            self._sockets.pop().close()
        if vars(socket.socket).get("bind") is self._bind:
            del socket.socket.bind


def _is_host_of(kept: socket.socket, host: str) -> bool:
    try:
        found = socket.getaddrinfo(host or None, 0, kept.family, kept.type, 0, socket.AI_PASSIVE)
    except OSError:
        return False
    return any(entry[4][0] == kept.getsockname()[0] for entry in found)
