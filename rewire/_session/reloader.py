"""Runs one batch at a time, and keeps the files of one that failed for the next."""

from __future__ import annotations

import os
from _thread import allocate_lock, get_ident

from rewire._session.threads import Task, allow_signals, briskly

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

    from rewire._loading.hook import Hook
    from rewire._model.events import Reload
    from rewire._model.settings import Settings
    from rewire._session.blocking import StatementTimer
    from rewire._session.reports import Reports


class Batch:
    """New text for some files, by real path."""

    def __init__(
        self,
        sources: dict[str, bytes],
        overlay: dict[str, bytes],
        *,
        pushed: bool = False,
        dry_run: bool = False,
    ) -> None:
        self.sources = sources
        self.overlay = overlay
        """What imports read in place of the disk from now on."""
        self.pushed = pushed
        """A push stands alone: it takes no held files along, and leaves none if it fails."""
        self.dry_run = dry_run


class Reloader:
    def __init__(self, settings: Settings, reports: Reports, hook: Hook) -> None:
        self.held: dict[str, bytes] = {}
        self.timer: StatementTimer | None = None
        self.paused = False
        """While set, queued work waits and no thread stays for it."""
        self.participants: Callable[[], Sequence[Any]] = tuple
        self.after_landing: list[Callable[[Batch, Reload], None]] = []
        self.spread: Callable[[Batch], Reload] = self.apply_here
        """Applies a batch everywhere. It is replaced once there are worker processes."""
        self._settings = settings
        self._reports = reports
        self._hook = hook
        self._turn = allocate_lock()
        self._owner: int | None = None
        self._queue_lock = allocate_lock()
        self._queue: list[Callable[[], object]] = []
        self._saves: dict[str, bytes] = {}
        self._draining = False
        self._drainer: Task | None = None

    @property
    def is_my_turn(self) -> bool:
        return self._owner == get_ident()

    def acquire(self, seconds: float = -1) -> bool:
        if self.is_my_turn:
            raise RuntimeError("a reload cannot start from inside another reload")
        if acquired := self._turn.acquire(timeout=seconds):
            self._owner = get_ident()
        return acquired

    def release(self) -> None:
        if self.is_my_turn:  # not so in a child that was forked during the turn
            self._owner = None
            self._turn.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()

    def enqueue(self, work: Callable[[], object]) -> None:
        """Do some work in the background, in its turn. The user's statements may never return."""
        with self._queue_lock:
            self._queue.append(work)
        self.drain_soon()

    def drain_soon(self) -> None:
        with self._queue_lock:
            if self._draining or not self._queue:
                return
            self._draining = True
        task = self._drainer = Task(self._drain)
        if not task.start():  # 3.12 starts no thread once the main one has ended
            self._drain(task)

    def _drain(self, task: Task) -> None:
        allow_signals()
        while True:
            with self._queue_lock:
                if not self._queue or self.paused:
                    self._draining = False
                    return
            if not self.acquire(0.01):  # whoever has the turn may want this thread gone
                continue
            try:
                briskly(self._queue.pop(0))
            except Exception as error:
                self._reports.notice("error", "rewire failed during a reload", error=error)
            finally:
                self.release()

    def expect(self, path: str) -> None:
        """Use the watcher's quiet period: load the machinery, and compile the file."""

        def prepare() -> None:
            from rewire._apply import precompile

            try:
                source = self._hook.overlay.read(path)
            except OSError:
                return
            precompile.prepare(path, source)

        self.enqueue(prepare)

    def saved(self, sources: dict[str, bytes]) -> None:
        with self._queue_lock:
            self._saves |= sources
        if timer := self.timer:
            timer.saved_meanwhile(sources)
        self.enqueue(self._apply_saves)
        if self._drainer:  # the watcher keeps the interpreter's turns short until we return
            self._drainer.ended.wait(0.25)

    def _apply_saves(self) -> None:
        with self._queue_lock:
            saves, self._saves = self._saves, {}
        # A call of `rewire.reload` may have tried this very text already.
        if any(self.held.get(path) != source for path, source in saves.items()):
            overlay = self._hook.overlay.texts
            from_disk = saves.keys() | self.held.keys()
            self.apply(Batch(saves, {p: text for p, text in overlay.items() if p not in from_disk}))

    def apply(self, batch: Batch, *, show: bool = True) -> Reload:
        """Apply a batch here and in the workers. The caller must have the turn."""
        saved_now, waiting = set(batch.sources), self.held
        if not batch.pushed:
            batch.sources = waiting | batch.sources
        outcome = self.spread(batch)
        if batch.pushed and outcome.landed and not batch.dry_run:
            self.held = {path: waiting[path] for path in waiting if path not in saved_now}
        elif not (batch.pushed or batch.dry_run):
            self.held = {} if outcome.landed else batch.sources
        if show and not batch.dry_run:
            outcome = self._with_advice(outcome, saved_now)
            if outcome.files or outcome.notes or outcome.failure:
                self._reports.show(outcome)
            elif waiting and not self.held:
                self._reports.notice("info", "the sources are back to the code that is running")
        return outcome

    def apply_here(self, batch: Batch) -> Reload:
        from rewire._apply.batch import reload_sources
        from rewire._session.blocking import StatementTimer

        overlay = self._hook.overlay
        before, overlay.texts = overlay.texts, batch.overlay
        timer = self.timer = StatementTimer(self._reports)
        self._hook.reloading_thread = get_ident()
        try:
            outcome = reload_sources(
                batch.sources,
                relink=self._settings.relink,
                participants=self.participants(),
                dry_run=batch.dry_run,
                on_statement=timer.on_statement,
                emit=self._reports.emit,
            )
        finally:
            timer.close()
            self.timer = self._hook.reloading_thread = None
        if batch.dry_run or not outcome.landed:
            overlay.texts = before
        if not batch.dry_run:
            if outcome.files or outcome.failure:
                self._reports.hear(outcome)
            if outcome.landed:
                for listener in self.after_landing:
                    listener(batch, outcome)
        return outcome

    def _with_advice(self, outcome: Reload, saved_now: set[str]) -> Reload:
        from dataclasses import replace

        failure = outcome.failure
        if failure is None:
            return outcome
        advice = [failure.advice]
        if failure.kind == "impossible" and self._settings.restart == "never":
            advice.append("`rewire run --restart` restarts it for you in such a case")
        culprit = os.path.realpath(failure.file)
        edited = {os.path.realpath(edit.file) for edit in outcome.files}
        if failure.file and (others := sorted(edited & saved_now - {culprit})):
            names = ", ".join(map(self._short, others[:3]))
            names += f" and {len(others) - 3} more" if len(others) > 3 else ""
            advice.append(f"{self._short(culprit)} holds back the save of {names}")
        text = "; ".join(part.rstrip(".") for part in advice if part)
        return replace(outcome, failure=replace(failure, advice=text))

    def _short(self, path: str) -> str:
        return path.removeprefix(os.path.join(self._settings.root, ""))

    def after_fork(self) -> None:
        """In the child. Its parent sends it whatever was waiting."""
        self._queue_lock = allocate_lock()
        self._queue, self._saves, self._draining, self.paused = [], {}, False, False
        self._drainer = None
        self._turn, self._owner, self.timer = allocate_lock(), None, None
