"""The one thread that serves every socket of ours, so that a fork has only one to stop."""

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


class Port:
    """A socket and what to do with it. The methods run in the switchboard's thread."""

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
        """A program that becomes a daemon closes every descriptor, and then reuses the numbers."""
        return self._identify() == self._identity

    def wants_to_read(self) -> bool:
        return True

    def wants_to_write(self) -> bool:
        return False

    def on_readable(self) -> None:
        with contextlib.suppress(OSError):
            self.channel.recv(4096)

    def on_writable(self) -> None:
        """Only for a port that wants to write."""

    def on_deadline(self) -> None:
        self.close()

    def on_closed(self) -> None:
        """Not called when a forked child lets go of its parent's sockets."""

    def close(self) -> None:
        if switchboard.remove(self):
            self.release()
            self.on_closed()

    def release(self) -> None:
        if self.is_intact():
            self.channel.close()
        else:
            self.channel.detach()


class Switchboard:
    def __init__(self) -> None:
        self._session: Session | None = None
        self._ports: dict[Port, bool] = {}
        self._timers: list[tuple[float, Callable[[], None]]] = []
        self._bell: tuple[Port, Port] | None = None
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

    def add(self, port: Port) -> None:
        self._ports[port] = True
        self._start()
        self.wake()

    def remove(self, port: Port) -> bool:
        removed = self._ports.pop(port, False)
        self.wake()
        return removed

    def later(self, seconds: float, action: Callable[[], None]) -> None:
        self._timers.append((time.monotonic() + seconds, action))
        self.wake()

    def wake(self) -> None:
        if (bell := self._bell) and bell[1].is_intact():
            with contextlib.suppress(OSError):
                bell[1].channel.send(b"!")

    def pause(self, seconds: float) -> None:
        self._paused = True
        if task := self._tasks.pop("serving", None):
            task.cancelled.set()
            self.wake()
            task.stop(seconds)

    def resume(self) -> None:
        self._paused = False
        if self._ports or self._timers:
            self._start()

    def forget(self) -> None:
        """Let go of everything, as the child of a fork must."""
        for port in [*self._ports, *(self._bell or ())]:
            port.release()
        self._ports, self._timers, self._bell, self._tasks = {}, [], None, {}
        self._paused = False

    def _start(self) -> None:
        task = Task(self._serve)
        if not self._paused and self._tasks.setdefault("serving", task) is task:
            self._working_bell()  # not in the thread, where it would race with a daemon's closing
            task.start()

    def _working_bell(self) -> Port:
        if self._bell is None or not all(end.is_intact() for end in self._bell):
            for end in self._bell or ():
                end.release()
            hear, ring = socket.socketpair()
            self._bell = Port(hear), Port(ring)
        return self._bell[0]

    def _serve(self, task: Task) -> None:
        while True:
            bell = self._working_bell()
            if task.cancelled.is_set():
                return
            for port, ready in self._wait(bell):
                for wanted, handle in (
                    (selectors.EVENT_WRITE, port.on_writable),
                    (selectors.EVENT_READ, port.on_readable),
                ):
                    if ready & wanted and port.is_intact():
                        self._guarded(handle, port)
            now = time.monotonic()
            for port in list(self._ports):
                if not port.is_intact():
                    self._guarded(port.close)
                elif port.deadline is not None and port.deadline <= now:
                    port.deadline = None
                    self._guarded(port.on_deadline, port)
            for timer in [timer for timer in self._timers if timer[0] <= now]:
                self._timers.remove(timer)
                self._guarded(timer[1])

    def _wait(self, bell: Port) -> list[tuple[Port, int]]:
        ports = [bell, *self._ports]
        moments = [port.deadline for port in ports] + [moment for moment, _ in self._timers]
        now = time.monotonic()
        seconds = min([_LONGEST_SLEEP, *(moment - now for moment in moments if moment is not None)])
        try:
            with _Selector() as selector:
                for port in ports:
                    reading = selectors.EVENT_READ if port.wants_to_read() else 0
                    writing = selectors.EVENT_WRITE if port.wants_to_write() else 0
                    if reading | writing:
                        selector.register(port.channel, reading | writing, port)
                return [(key.data, ready) for key, ready in selector.select(max(seconds, 0))]
        except (OSError, ValueError, KeyError):  # another thread has just closed one
            time.sleep(0.001)
            return []

    def _guarded(self, action: Callable[[], None], port: Port | None = None) -> None:
        try:
            action()
        except Exception as error:
            if port:
                port.close()
            if self._session:
                text = "rewire failed to talk to another process"
                self._session.reports.notice("error", text, error=error)


switchboard = Switchboard()
