"""Sends the project's source to one cluster, and then each batch."""

from __future__ import annotations

import json
import time
import zlib
from _thread import allocate_lock
from collections.abc import Callable
from typing import TYPE_CHECKING

from rewire import __version__
from rewire._integrations.handover import handover
from rewire._loading import registry
from rewire._remote.processes.cluster.project import Project
from rewire._remote.processes.workers import Workers

if TYPE_CHECKING:
    from rewire._integrations.clusters import Answers, Carrier, Update
    from rewire._model.events import Reload
    from rewire._session.reloader import Batch
    from rewire._session.session import Session

_PAUSE_PER_SEARCH = 20  # so looking for new files takes a twentieth of the time at the most


class Feed:
    """Knows what the cluster has, and makes the updates that keep it like this process."""

    def __init__(self, session: Session, carrier: Carrier) -> None:
        self._session = session
        self._carrier = carrier
        self._workers = Workers.of(session)
        self._project = Project(session.hook.selector)
        self._lock = allocate_lock()
        self._places: dict[str, str] = {}
        self._texts: dict[str, bytes] = {}
        """By real path: what the cluster is to run."""
        self._replaced: dict[str, bytes] = {}
        self._sent: dict[str, bytes] | None = None
        self._loaded: set[str] = set()
        self._next_search = 0.0
        self._pushed: dict[str, str] = {}
        self._has_news = True
        registry.on_load.append(self._on_load)

    def close(self) -> None:
        if self._on_load in registry.on_load:
            registry.on_load.remove(self._on_load)
        self._workers.clusters = [each for each in self._workers.clusters if each is not self]

    def _on_load(self, module: registry.LoadedModule) -> None:
        self._has_news = True

    def everything(self) -> Update:
        if self not in self._workers.clusters:
            self._workers.clusters = [*self._workers.clusters, self]
        if not handover.version:  # the cluster may hold the results of an earlier run
            handover.renew_version()
        with self._lock:
            self._search()
            self._sent = None
            return self._update(self._texts)

    def start_over(self) -> None:
        self._sent = None

    def new_files(self) -> Update | None:
        started = time.monotonic()
        if self._sent is None or not (self._has_news or started >= self._next_search):
            return None
        with self._lock:
            known = self._texts
            self._search()
            self._next_search = started + (time.monotonic() - started) * _PAUSE_PER_SEARCH
            if self._texts is known:
                return None
            if self._texts.keys() - known.keys() - self._loaded:  # a task may have missed one
                handover.renew_version()
            update = self._update(self._texts)
        return update if update["files"] else None

    def send(self, batch: Batch) -> Callable[[], tuple[dict[str, Reload], list[str]]]:
        """Send a batch. Return the way to wait for the outcomes, and the names of the silent."""
        with self._lock:
            self._search()
            texts = self._texts | batch.sources
            if not batch.dry_run:
                self._replaced = {p: self._texts[p] for p in batch.sources if p in self._texts}
                self._texts = texts
            update = self._update(texts, dry_run=batch.dry_run)
            if not update["files"]:
                return lambda: ({}, [])
            wait = self._carrier.send(update)
        return lambda: _read(wait())

    def take_back(self) -> None:
        """Undo a batch that has landed nowhere, so that a worker which joins gets good source."""
        with self._lock:
            self._texts |= self._replaced
            wait = self._carrier.send(self._update(self._texts))
        wait()

    def show_answers(self, answers: Answers) -> None:
        from rewire._model.events import Reload
        from rewire._remote.processes.merge import failure_notes, merge

        outcomes, silent = _read(answers)
        if any(outcome.changes for outcome in outcomes.values()):
            handover.renew_version()
        merged = merge(Reload(), outcomes, silent)
        for note in merged.notes if merged.landed else failure_notes(outcomes):
            self._session.reports.show(note)

    def show_event(self, sender: str, event: str) -> None:
        from rewire._log.wire import from_json

        self._workers.show_once(sender, from_json(json.loads(event)))

    def _search(self) -> None:
        """Take in the files that have appeared or been imported, and watch them."""
        session = self._session
        pushed = {path: path for path in session.hook.overlay.texts}
        if not (self._has_news or self._project.may_have_changed() or pushed != self._pushed):
            return
        self._has_news, self._pushed = False, pushed
        self._places = self._project.files() | pushed
        texts = {}
        for path in set(self._places.values()):
            modules = registry.modules_at(path)
            if path in self._texts and not (modules and path not in self._loaded):
                texts[path] = self._texts[path]
            elif modules:
                self._loaded.add(path)
                texts[path] = modules[0].source
            elif (text := self._watch(path)) is not None:
                texts[path] = text
        self._texts = texts
        if self._project.is_cut_short:
            self._workers.show_warning_once(
                "the watched folders hold too much to send to the cluster, so a module that this "
                "program has not imported may be missing there; leave some out with --exclude"
            )

    def _watch(self, path: str) -> bytes | None:
        session = self._session
        if path in session.reloader.held_back and (running := session.watching.baseline(path)):
            return running
        try:
            text = session.hook.overlay.read(path)
        except OSError:
            return None
        if path not in session.watching:
            session.watching.add(path, zlib.compress(text, 1))
        return text

    def _update(self, texts: dict[str, bytes], *, dry_run: bool = False) -> Update:
        now = {place: texts[path] for place, path in self._places.items() if path in texts}
        sent = self._sent
        files: dict[str, bytes | None] = dict(now)
        if sent is not None:
            files = {p: now.get(p) for p in now.keys() | sent.keys() if now.get(p) != sent.get(p)}
        if not dry_run:
            self._sent = now
        header = {
            "release": __version__,
            "settings": vars(self._session.settings),
            "roots": self._project.roots,
            "version": handover.version,
        }
        return {
            "family": self._session.family,
            "header": json.dumps(header),
            "files": files,
            "whole": sent is None,
            "dry_run": dry_run,
        }


def _read(answers: Answers) -> tuple[dict[str, Reload], list[str]]:
    """Decode the answers. One that is no outcome says why the process cannot follow at all."""
    from rewire._log.wire import from_json
    from rewire._model.events import Reload
    from rewire._model.notes import Code

    texts, silent = answers
    decoded: dict[str, Reload] = {}  # workers mostly say the same
    outcomes = {}
    for name, text in texts.items():
        if text.startswith("{"):
            if text not in decoded and isinstance(event := from_json(json.loads(text)), Reload):
                decoded[text] = event
            outcomes[name] = decoded[text]
        elif text:
            advice = f"install rewire {__version__} there, and start it again"
            note = Code.WORKER_FAILED.note(name, "", 0, f"does not follow edits: {text}", advice)
            outcomes[name] = Reload(notes=(note,))
    return outcomes, list(silent)
