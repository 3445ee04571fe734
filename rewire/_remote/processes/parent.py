"""Connects a worker to its parent process."""

from __future__ import annotations

import os
import socket
import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from rewire._remote.channels.link import Link, Message, decode, pack, unpack
from rewire._remote.channels.socket_loop import socket_loop
from rewire._session.reloader import Batch
from rewire._session.session import Session
from rewire._session.threads import Task

if TYPE_CHECKING:
    from rewire._model.events import Event


class Parent(Link):
    """Takes batches from the parent and sends it events, in place of a watcher and a log."""

    def __init__(self, session: Session, channel: socket.socket) -> None:
        super().__init__(channel)
        self._session = session
        session.reports.forward_to_parent(self._forward)
        socket_loop.serve(session)
        self.send({"kind": "hello", "pid": os.getpid()})

    def follow_after_fork(self) -> None:
        self._session.watching.connect_after_fork(self)
        socket_loop.add(self)

    def follow_after_spawn(self, *, automatic: bool) -> None:
        self._session.watching.connect(self, automatic=automatic)
        socket_loop.add(self)

    def add(self, path: str, baseline: Callable[[], bytes]) -> None:
        self.send({"kind": "loaded", "files": pack({path: zlib.compress(baseline(), 1)})})

    def add_link(self, name: str, path: str) -> None:
        self.send({"kind": "link", "name": name, "path": path})

    def add_resource(self, pattern: str, callback: Callable[[str], None]) -> None:
        self.send({"kind": "pattern", "pattern": pattern})

    def pause(self) -> None:
        """Do nothing, since the only thread is the socket loop's."""

    def resume(self) -> None:
        """Do nothing, since the only thread is the socket loop's."""

    def stop(self) -> None:
        self.on_writable()

    def _forward(self, event: Event) -> None:
        from rewire._log.wire import to_json

        self.send({"kind": "event", "event": to_json(event)})

    def on_line(self, line: bytearray) -> None:
        message, session = decode(line), self._session
        if message["kind"] == "batch":
            if timer := session.reloader.statement_timer:
                timer.on_save(unpack(message["sources"]))
            session.reloader.enqueue(lambda: self._apply(message))
        elif message["kind"] == "resource":
            changed = message["pattern"], message["path"]
            Task(lambda task: session.resource_changed(*changed)).start()
        elif message["kind"] == "stop":
            session.watching.parent_stopped()

    def _apply(self, message: Message) -> None:
        from rewire._log.wire import to_json

        batch = Batch(
            unpack(message["sources"]),
            unpack(message["overlay"]),
            pushed=message["pushed"],
            dry_run=message["dry_run"],
        )
        outcome = self._session.reloader.apply(batch, show=False)
        self.send({"kind": "outcome", "number": message["number"], "event": to_json(outcome)})

    def on_closed(self) -> None:
        if Session.current is self._session:
            self._session.stand_alone()
