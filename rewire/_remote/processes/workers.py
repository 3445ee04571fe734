"""Hands each batch to a process's workers, and gathers what came of it."""

from __future__ import annotations

import itertools
import socket
import zlib
from _thread import allocate_lock
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from rewire._integrations.handover import handover
from rewire._loading import registry
from rewire._remote.channels.link import Link, Message, decode, pack, unpack
from rewire._remote.channels.socket_loop import socket_loop
from rewire._session.reloader import Batch
from rewire._session.session import Session
from rewire._session.threads import OneTimeEvent

if TYPE_CHECKING:
    from rewire._model.events import Event, Note, Reload
    from rewire._remote.processes.cluster.feed import Feed

# The first batch includes loading the reload machinery, in every worker at once.
ANSWER_WITHIN = 5.0
_REMEMBERED_EVENTS = 5000


class Worker(Link):
    """Reads the messages of one child process."""

    def __init__(self, workers: Workers, channel: socket.socket, *, ready: bool) -> None:
        super().__init__(channel)
        self.pid = 0
        self.ready = ready
        """Whether it is worth waiting for: not while it starts, nor while it owes an answer."""
        self.on_hello: Callable[[], object] | None = None
        self._workers = workers

    @property
    def name(self) -> str:
        return f"worker {self.pid}"

    def on_line(self, line: bytearray) -> None:
        message = decode(line)
        if message["kind"] == "hello":
            self.pid, self.ready = message["pid"], True
            if self.on_hello:
                self.on_hello()
        else:
            self._workers.on_message(self, message)

    def on_closed(self) -> None:
        self._workers.on_worker_gone(self)


class _PendingAnswers:
    """Collects the workers' answers to one batch."""

    def __init__(self, number: int, awaited: set[Worker]) -> None:
        self.number = number
        self.awaited = awaited
        self.answers: dict[str, Reload] = {}
        self.silent: list[str] = []
        self.complete = OneTimeEvent()

    def stop_awaiting(self, worker: Worker) -> None:
        self.awaited.discard(worker)
        if not self.awaited:
            self.complete.set()


class Workers:
    """Applies batches in all child processes and clusters, and shows their events as one log."""

    _instance: Workers | None = None

    @classmethod
    def of(cls, session: Session) -> Workers:
        if cls._instance is None or cls._instance._session is not session:
            cls._instance = cls(session)
        return cls._instance

    @classmethod
    def forget(cls) -> None:
        """Drop all workers in a forked child, since they are its parent's."""
        if workers := cls._instance:
            workers._all, workers._pending, workers._lock = {}, None, allocate_lock()
            workers.clusters = []

    def __init__(self, session: Session) -> None:
        self.clusters: list[Feed] = []
        self._session = session
        self._all: dict[Worker, None] = {}
        self._numbers = itertools.count()
        self._pending: _PendingAnswers | None = None
        self._lock = allocate_lock()
        self._senders_of: dict[Event, set[str]] = {}
        self._logged_files: set[str] = set()
        self._warnings: set[str] = set()
        session.include_workers(self)
        session.call_on_close(self._close)
        socket_loop.serve(session)

    def add(
        self, channel: socket.socket, *, ready: bool, greeting: Callable[[], Message] | None = None
    ) -> Worker:
        """Take a worker on. It gets the greeting first, and every batch that this leaves out."""
        worker = Worker(self, channel, ready=ready)
        with self._lock:
            if greeting:
                worker.send(greeting())
            self._all[worker] = None
        socket_loop.add(worker)
        return worker

    def on_worker_gone(self, worker: Worker) -> None:
        with self._lock:
            self._all.pop(worker, None)
            if self._pending:
                self._pending.stop_awaiting(worker)

    def on_message(self, worker: Worker, message: Message) -> None:
        if message["kind"] == "loaded":
            for path, packed in unpack(message["files"]).items():
                self._loaded(path, packed)
        elif message["kind"] == "link":
            self._session.watching.add_link(message["name"], message["path"])
        elif message["kind"] == "pattern":
            self._session.watching.add_pattern(message["pattern"])
        else:
            from rewire._log.wire import from_json
            from rewire._model.events import Reload

            event = from_json(message["event"])
            if message["kind"] == "outcome" and isinstance(event, Reload):
                self._answered(worker, message["number"], event)
            else:
                self.show_once(worker.name, event)

    def _loaded(self, path: str, packed: bytes) -> None:
        session = self._session
        if path not in session.watching:
            session.watching.add(path, packed)
        elif path not in session.reloader.held_back and path not in session.hook.overlay.texts:
            session.watching.compare_with_disk(path, zlib.decompress(packed))

    def show_once(self, sender: str, event: Event) -> None:
        """Show an event once if several workers send it, but again if one of them repeats it."""
        senders = self._senders_of.get(event)
        if senders and sender not in senders:
            senders.add(sender)
            return
        if len(self._senders_of) >= _REMEMBERED_EVENTS:
            self._senders_of.clear()
        self._senders_of[event] = {sender}
        self._session.reports.show(event)

    def show_warning_once(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            self._session.reports.notice("warning", text)

    def _answered(self, worker: Worker, number: int, outcome: Reload) -> None:
        worker.ready = True
        with self._lock:
            if self._pending and self._pending.number == number:
                self._pending.answers[worker.name] = outcome
                self._pending.stop_awaiting(worker)
                return
        if number >= 0:  # and not a dry run
            self._show_late_answer(worker.name, outcome)

    def _show_late_answer(self, name: str, outcome: Reload) -> None:
        """Show what the log's entry for a batch does not already say."""
        from rewire._remote.processes.merge import failure_notes

        if outcome.changes:  # what it has computed meanwhile came from old code
            handover.renew_version()
        files = {edit.file for edit in outcome.files}
        if outcome.failure:
            for note in failure_notes({name: outcome}):
                self._session.reports.show(note)
        elif not files <= self._logged_files:
            self._logged_files |= files
            self._session.reports.show(outcome)

    def apply_everywhere(self, batch: Batch) -> Reload:
        session = self._session
        # If only workers run some of the files, our part must not land while theirs is refused.
        ours = [bool(registry.modules_at(path)) for path in batch.sources]
        if len(ours) > 1 and not all(ours) and not batch.dry_run:
            trial = Batch(batch.sources, batch.overlay, pushed=batch.pushed, dry_run=True)
            for answer in self._ask(trial).answers.values():
                if answer.failure:
                    return answer
        overlay = session.hook.overlay.texts
        outcome = session.reloader.apply_here(batch, partial(self._pass_on, batch))
        if batch.pushed and not outcome.landed:
            session.reloader.replace_overlay(overlay)
        return outcome

    def _pass_on(self, batch: Batch, here: Reload, on_early_work: list[Note]) -> Reload:
        from dataclasses import replace

        from rewire._remote.processes.merge import merge
        from rewire._session.handing_over import changes_a_module

        if not (self._all or self.clusters):
            return here
        asked = self._ask(batch)
        if any(map(changes_a_module, asked.answers.values())):
            here = replace(here, notes=(*here.notes, *on_early_work))
        outcome = merge(here, asked.answers, asked.silent)
        if not (outcome.landed or batch.dry_run):
            for cluster in list(self.clusters):
                cluster.take_back()
        self._logged_files = {edit.file for edit in outcome.files}
        return outcome

    def _ask(self, batch: Batch) -> _PendingAnswers:
        number = next(self._numbers)
        number = ~number if batch.dry_run else number
        message = {
            "kind": "batch",
            "number": number,
            "sources": pack(batch.sources),
            "overlay": pack(batch.overlay),
            "pushed": batch.pushed,
            "dry_run": batch.dry_run,
        }
        with self._lock:
            workers = list(self._all)
            asked = self._pending = _PendingAnswers(
                number, {each for each in workers if each.ready}
            )
        for worker in workers:
            worker.send(message)
        collectors = [cluster.send(batch) for cluster in list(self.clusters)]
        if asked.awaited:
            asked.complete.wait(ANSWER_WITHIN)
        with self._lock:
            self._pending = None
            for worker in asked.awaited:
                worker.ready = False
                asked.silent.append(worker.name)
        for collect in collectors:
            answers, silent = collect()
            asked.answers |= answers
            asked.silent += silent
        return asked

    def resource_changed(self, pattern: str, path: str) -> None:
        for worker in list(self._all):
            worker.send({"kind": "resource", "pattern": pattern, "path": path})

    def _close(self) -> None:
        if Session.current is not self._session:  # stopped, as opposed to exiting
            for worker in list(self._all):
                worker.send({"kind": "stop"})
