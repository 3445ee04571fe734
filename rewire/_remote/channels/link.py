"""Encodes messages as lines of JSON, and sends and receives them without blocking."""

import binascii
import json
import socket
from _thread import allocate_lock
from collections.abc import Mapping
from typing import Any

from rewire._remote.channels.socket_loop import Endpoint, socket_loop

Message = dict[str, Any]

# A program may have given SIGPIPE back its power to kill.
NO_SIGNAL = getattr(socket, "MSG_NOSIGNAL", 0)


def encode(message: Message) -> bytes:
    return json.dumps(message).encode() + b"\n"


def decode(line: bytes | bytearray) -> Message:
    try:
        message = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the message is not valid JSON ({error})") from None
    if not isinstance(message, dict):
        raise ValueError("the message is not a JSON object")
    return message


def pack(files: Mapping[str, bytes]) -> dict[str, str]:
    """Encode files' content as base64, since source may be in any encoding."""
    return {name: binascii.b2a_base64(data, newline=False).decode() for name, data in files.items()}


def unpack(files: Mapping[str, str]) -> dict[str, bytes]:
    return {name: binascii.a2b_base64(text, strict_mode=True) for name, text in files.items()}


class Link(Endpoint):
    """Carries one JSON object a line over a socket, and never makes its caller wait."""

    def __init__(self, channel: socket.socket) -> None:
        super().__init__(channel)
        self.unread = bytearray()
        self._unsent = bytearray()
        self._sending = allocate_lock()
        self._closing = False
        self.has_lost_peer = False

    def on_line(self, line: bytearray) -> None:
        raise NotImplementedError

    def on_end_of_input(self) -> None:
        self.close()

    def send(self, message: Message, *, last: bool = False) -> None:
        """Send a message, from any thread. After the `last` one the link closes."""
        data = encode(message)
        with self._sending:
            self._unsent += data
            self._closing |= last
            self._flush()
        if self.wants_to_write():
            socket_loop.wake()

    def _flush(self) -> None:
        try:
            while self._unsent and self.is_intact():
                del self._unsent[: self.channel.send(self._unsent, NO_SIGNAL)]
        except BlockingIOError:
            return
        except OSError:  # the other end is gone, which reading will find out
            self._unsent.clear()
            self.has_lost_peer = True

    def wants_to_write(self) -> bool:
        return bool(self._unsent) or self._closing

    def on_writable(self) -> None:
        with self._sending:
            self._flush()
        if self._closing and not self._unsent:
            self.close()

    def on_readable(self) -> None:
        try:
            data = self.channel.recv(1 << 18)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self.on_end_of_input()
            return
        self.unread += data
        if b"\n" in data:
            *lines, self.unread = self.unread.split(b"\n")
            for line in lines:
                self.on_line(line)
