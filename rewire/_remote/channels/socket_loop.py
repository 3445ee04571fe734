"""Serves every socket of ours in one thread, so that a fork has only that one to stop."""

import contextlib
import os
import selectors
import socket
import time
from collections.abc import Callable

from rewire._session.session import Session
from rewire._session.threads import Task

_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)
_LONGEST_SLEEP = 1.0


class Endpoint:
    """Owns a socket and handles its events. The `on_` methods run in the socket loop's thread."""

    def __init__(self, channel: socket.socket) -> None:
        channel.setblocking(False)
        channel.set_inheritable(False)
        self.channel = channel
        self.deadline: float | None = None
        self._identity = self._identify()

    def _identify(self) -> tuple[int, int] | None:
        if os.name != "posix":
            return self.channel.fileno(), 0
        try:
            status = os.fstat(self.channel.fileno())
        except OSError:
            return None
        return status.st_dev, status.st_ino

    def is_intact(self) -> bool:
        """Return whether the descriptor is still ours.

        A program that becomes a daemon closes every descriptor, and then reuses the numbers.
        """
        return self._identify() == self._identity

    def wants_to_read(self) -> bool:
        return True

    def wants_to_write(self) -> bool:
        return False

    def on_readable(self) -> None:
        with contextlib.suppress(OSError):
            self.channel.recv(4096)

    def on_writable(self) -> None:
        """Write what is waiting. It is called only while `wants_to_write` is true."""

    def on_deadline(self) -> None:
        self.close()

    def on_closed(self) -> None:
        """Clean up after `close`, but not when a forked child drops its parent's sockets."""

    def close(self) -> None:
        if socket_loop.remove(self):
            self.release()
            self.on_closed()

    def release(self) -> None:
        if self.is_intact():
            self.channel.close()
        else:
            self.channel.detach()


class SocketLoop:
    """Waits on all endpoints and timers in one thread, and calls their handlers."""

    def __init__(self) -> None:
        self._session: Session | None = None
        self._endpoints: dict[Endpoint, bool] = {}
        self._timers: list[tuple[float, Callable[[], None]]] = []
        self._wakeup_pair: tuple[Endpoint, ...] = ()
        self._tasks: dict[str, Task] = {}
        self._paused = False

    def serve(self, session: Session) -> None:
        """Report faults to a session, and end with it."""
        if self._session is not session:
            self._session = session
            session.call_on_close(self._close, last=True)  # the others may send a last message

    def _close(self) -> None:
        self.pause(1.0)
        self.forget()

    def add(self, endpoint: Endpoint) -> None:
        self._endpoints[endpoint] = True
        self._start()
        self.wake()

    def remove(self, endpoint: Endpoint) -> bool:
        removed = self._endpoints.pop(endpoint, False)
        self.wake()
        return removed

    def later(self, seconds: float, action: Callable[[], None]) -> None:
        self._timers.append((time.monotonic() + seconds, action))
        self.wake()

    def wake(self) -> None:
        if (wakeup := self._wakeup_pair) and wakeup[1].is_intact():
            with contextlib.suppress(OSError):
                wakeup[1].channel.send(b"!")

    def pause(self, seconds: float) -> None:
        self._paused = True
        if task := self._tasks.pop("serving", None):
            task.cancelled.set()
            self.wake()
            task.stop(seconds)

    def resume(self) -> None:
        self._paused = False
        if self._endpoints or self._timers:
            self._start()

    def forget(self) -> None:
        """Drop all endpoints and timers, as the child of a fork must."""
        for endpoint in [*self._endpoints, *self._wakeup_pair]:
            endpoint.release()
        self._endpoints, self._timers, self._wakeup_pair, self._tasks = {}, [], (), {}
        self._paused = False

    def _start(self) -> None:
        task = Task(self._serve)
        if not self._paused and self._tasks.setdefault("serving", task) is task:
            self._wakeup_reader()  # not in the thread, where it would race with a daemon's closing
            task.start()

    def _wakeup_reader(self) -> Endpoint:
        if not (self._wakeup_pair and all(end.is_intact() for end in self._wakeup_pair)):
            for end in self._wakeup_pair:
                end.release()
            reader, writer = socket.socketpair()
            self._wakeup_pair = Endpoint(reader), Endpoint(writer)
        return self._wakeup_pair[0]

    def _serve(self, task: Task) -> None:
        while True:
            wakeup = self._wakeup_reader()
            if task.cancelled.is_set():
                return
            for endpoint, ready in self._wait(wakeup):
                for wanted, handle in (
                    (selectors.EVENT_WRITE, endpoint.on_writable),
                    (selectors.EVENT_READ, endpoint.on_readable),
                ):
                    if ready & wanted and endpoint.is_intact():
                        self._guarded(handle, endpoint)
            now = time.monotonic()
            for endpoint in list(self._endpoints):
                if not endpoint.is_intact():
                    self._guarded(endpoint.close)
                elif endpoint.deadline is not None and endpoint.deadline <= now:
                    endpoint.deadline = None
                    self._guarded(endpoint.on_deadline, endpoint)
            for timer in [timer for timer in self._timers if timer[0] <= now]:
                self._timers.remove(timer)
                self._guarded(timer[1])

    def _wait(self, wakeup: Endpoint) -> list[tuple[Endpoint, int]]:
        endpoints = [wakeup, *self._endpoints]
        moments = [endpoint.deadline for endpoint in endpoints] + [
            moment for moment, _ in self._timers
        ]
        now = time.monotonic()
        seconds = min([_LONGEST_SLEEP, *(moment - now for moment in moments if moment is not None)])
        try:
            with _Selector() as selector:
                for endpoint in endpoints:
                    reading = selectors.EVENT_READ if endpoint.wants_to_read() else 0
                    writing = selectors.EVENT_WRITE if endpoint.wants_to_write() else 0
                    if reading | writing:
                        selector.register(endpoint.channel, reading | writing, endpoint)
                return [(key.data, ready) for key, ready in selector.select(max(seconds, 0))]
        except (OSError, ValueError, KeyError):  # another thread has just closed one
            time.sleep(0.001)
            return []

    def _guarded(self, action: Callable[[], None], endpoint: Endpoint | None = None) -> None:
        try:
            action()
        except Exception as error:
            if endpoint:
                endpoint.close()
            if self._session:
                text = "rewire failed to talk to another process"
                self._session.reports.notice("error", text, error=error)


socket_loop = SocketLoop()
