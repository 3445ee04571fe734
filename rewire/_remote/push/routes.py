"""Reaches a listening program, through its socket or another command's standard streams."""

import contextlib
import queue
import shlex
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from typing import Protocol, TypeVar

from rewire._remote.channels.link import Message, decode, encode
from rewire._remote.push import places, protocol
from rewire._remote.push.protocol import PushError

_Item = TypeVar("_Item")

_CTRL_C_WITHIN = 0.1
_ACCEPTED_WITHIN = 10.0
_STATUS_WITHIN = 3.0
_LOGIN_WITHIN = 120.0  # it may ask for a password
_RELAY_IS_UP = b"rewire relay is ready\n"
_NO_RELAY = b"rewire relay is missing\n"
_NOBODY = "no program is listening; start one with `rewire run --listen`"

# `ssh` passes its arguments through a shell and `docker exec` does not, so no quoting suits both.
# The only argument is therefore `sh`, and it reads this from its input.
_FIND_RELAY = (
    f'for d in {places.SHELL_FOLDERS}; do for f in "$d"/*.relay; do p="${{f##*/}}"; '
    '[ -O "$d" ] && [ ! -h "$d" ] && [ -O "$f" ] && kill -0 "${p%.relay}" 2>/dev/null && . "$f"; '
    f"done; done; echo {_NO_RELAY.decode().strip()}; exit\n"
)


class Route(Protocol):
    """Carries requests to a listening program, and its replies back."""

    def exchange(self, request: Message) -> Iterator[Message]:
        """Send a request, in which `pid` may pick the program, and yield the replies."""

    def close(self) -> None: ...


class Local:
    """Reaches a program on this machine through its socket."""

    def exchange(self, request: Message) -> Iterator[Message]:
        sockets = places.listening_sockets()
        pid = request.get("pid")
        if pid is not None:
            if not isinstance(pid, int) or pid not in sockets:
                raise PushError(f"no program with pid {pid} is listening; see `rewire status`")
            sockets = {pid: sockets[pid]}
        if request.get("action") == "status":
            yield protocol.message(programs=[_status(*each) for each in sorted(sockets.items())])
        elif not sockets:
            raise PushError(_NOBODY)
        elif len(sockets) > 1:
            pids = ", ".join(map(str, sorted(sockets)))
            raise PushError(f"several programs are listening ({pids}); pick one with --pid")
        else:
            yield from _exchange(sockets.popitem()[1], request, _ACCEPTED_WITHIN)

    def close(self) -> None:
        """Do nothing, since each exchange has a connection of its own."""


def _status(pid: int, path: str) -> Message:
    try:
        (reply,) = _exchange(path, protocol.message(action="status"), _STATUS_WITHIN)
        return {"pid": pid, **reply.get("status", {"error": reply.get("error")})}
    except PushError as error:
        return {"pid": pid, "error": str(error)}


def _exchange(path: str, request: Message, timeout: float) -> Iterator[Message]:
    try:
        with socket.socket(socket.AF_UNIX) as channel:  # type: ignore[attr-defined, unused-ignore]
            channel.settimeout(timeout)
            channel.connect(path)
            with contextlib.suppress(ConnectionError):  # the refusal is still there to be read
                channel.sendall(encode(request))
            with channel.makefile("rb") as replies:
                for line in replies:
                    reply = _checked(line)
                    channel.settimeout(None)  # the pushed statements may take their time
                    yield reply
                    if protocol.is_last(reply):
                        return
    except TimeoutError:
        raise PushError("the program does not answer; is it stopped?") from None
    except OSError as error:
        raise PushError(f"lost the connection to the program: {error}") from None
    raise PushError("the program ended before it answered")


def _checked(line: bytes) -> Message:
    try:
        reply = decode(line)
    except ValueError as error:
        raise PushError(f"cannot read the answer: {error}") from None
    protocol.check_version(reply)
    return reply


class Via:
    """Runs `relay` at the far end of a command such as `ssh host`."""

    def __init__(self, via: str, remote_command: str | None) -> None:
        self._via = via
        try:
            words = _words_of(via)
            far_end = [*shlex.split(remote_command), "relay"] if remote_command else ["sh"]
            pipe = subprocess.PIPE
            self._process = subprocess.Popen([*words, *far_end], stdin=pipe, stdout=pipe)
        except (OSError, ValueError) as error:
            raise PushError(f"cannot run `{via}`: {error}") from None
        self._lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._read, daemon=True).start()
        self._found = False
        try:
            if not remote_command:
                self._write(_FIND_RELAY.encode())
            # A login may print a greeting first.
            while not (line := self._next_line(_LOGIN_WITHIN)).endswith((_RELAY_IS_UP, _NO_RELAY)):
                continue
        except BaseException:
            self.close()
            raise
        self._found = line.endswith(_RELAY_IS_UP)

    def _read(self) -> None:
        if stdout := self._process.stdout:
            with stdout:
                for line in stdout:
                    self._lines.put(line)
        self._lines.put(b"")

    def _write(self, data: bytes) -> None:
        if self._process.stdin:
            with contextlib.suppress(OSError):  # it has ended, which reading will tell
                self._process.stdin.write(data)
                self._process.stdin.flush()

    def _next_line(self, seconds: float | None) -> bytes:
        try:
            line = take_interruptibly(self._lines, seconds)
        except queue.Empty:
            raise PushError(f"`{self._via}` does not answer") from None
        if not line:
            self._lines.put(line)
            self.close()
            status = self._process.returncode
            raise PushError(f"`{self._via}` ended with status {status} before rewire answered")
        return line

    def exchange(self, request: Message) -> Iterator[Message]:
        if not self._found:
            if request["action"] != "status":
                raise PushError(f"{_NOBODY}, as the user that `{self._via}` logs in as")
            yield protocol.message(programs=[])
            return
        self._write(encode(request))
        while True:
            reply = _checked(self._next_line(None))
            yield reply
            if protocol.is_last(reply):
                return

    def close(self) -> None:
        if self._process.stdin:
            with contextlib.suppress(OSError):
                self._process.stdin.close()
        try:
            self._process.wait(2)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def _words_of(command: str) -> list[str]:
    """Split a local command as a shell would, but on Windows keep the backslashes of its paths."""
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if sys.platform == "win32":
        words.escape = ""
    return list(words)


def take_interruptibly(items: "queue.SimpleQueue[_Item]", seconds: float | None = None) -> _Item:
    """Do as `items.get` does, but in short waits, since on Windows Ctrl-C cuts none short."""
    deadline = float("inf") if seconds is None else time.monotonic() + seconds
    while True:
        try:
            return items.get(timeout=_CTRL_C_WITHIN)
        except queue.Empty:
            if time.monotonic() >= deadline:
                raise


def relay() -> int:
    """Pass requests from stdin to the program and replies to stdout, at the far end of `--via`."""

    def write(data: bytes) -> None:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()

    write(_RELAY_IS_UP)
    while line := sys.stdin.buffer.readline(protocol.MAX_REQUEST_BYTES + 1):
        whole = line.endswith(b"\n")
        try:
            if not whole:
                too_large = len(line) > protocol.MAX_REQUEST_BYTES
                raise PushError(protocol.TOO_LARGE if too_large else "the message was cut short")
            for reply in Local().exchange(_request_in(line)):
                write(encode(reply))
        except (PushError, ValueError) as error:
            write(encode(protocol.message(error=str(error))))
        if not whole:
            return 1
    return 0


def _request_in(line: bytes) -> Message:
    request = decode(line)
    protocol.check_version(request)
    return request
