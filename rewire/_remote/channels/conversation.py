"""Exchanges messages in turn with one peer, in the calling thread."""

import socket
from _thread import allocate_lock
from typing import Self

from rewire._remote.channels.link import NO_SIGNAL, Message, decode, encode

_SENT_WITHIN = 60.0


class Conversation:
    """Carries lines over a socket, and waits for them. It raises OSError if the peer has gone."""

    def __init__(self, channel: socket.socket) -> None:
        channel.settimeout(_SENT_WITHIN)
        self._channel = channel
        self._unread = b""
        self._sending = allocate_lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._channel.close()

    def send(self, message: Message) -> None:
        self.send_line(encode(message).rstrip())

    def send_line(self, line: bytes) -> None:
        with self._sending:
            self._channel.sendall(line + b"\n", NO_SIGNAL)

    def receive(self, seconds: float) -> Message:
        return decode(self.receive_line(seconds))

    def receive_line(self, seconds: float) -> bytes:
        self._channel.settimeout(seconds)
        while b"\n" not in self._unread:
            if not (data := self._channel.recv(1 << 18)):
                raise ConnectionError("the connection was closed")
            self._unread += data
        line, _, self._unread = self._unread.partition(b"\n")
        return line
