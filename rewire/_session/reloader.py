"""Runs one batch at a time, and keeps the files of one that failed for the next."""

from __future__ import annotations

import os
from _thread import allocate_lock, get_ident

from rewire._loading import links
from rewire._model.deputies import acting_ident
from rewire._session.threads import Task, allow_signals, run_with_short_switch_interval

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any, Protocol

    from rewire._loading.hook import Hook
    from rewire._model.events import Event, Note, Reload
    from rewire._model.settings import Settings
    from rewire._session.handing_over import HandingOver
    from rewire._session.reports import Reports
    from rewire._session.statement_timer import StatementTimer

    # Given the outcome here, and the notes that hold if the workers had old code until now.
    PassOn = Callable[[Reload, list[Note]], Reload]

    class Workers(Protocol):
        """The child processes that must follow this one's edits."""

        def apply_everywhere(self, batch: Batch) -> Reload: ...
        def resource_changed(self, pattern: str, path: str) -> None: ...


class Batch:
    """Holds the new text of some files, by real path, to be applied as one transaction."""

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
        """A push stands alone: it takes no held-back files along, and leaves none if it fails."""
        self.dry_run = dry_run


class Reloader:
    """Applies batches one at a time, under a lock, in the caller's thread or in the background.

    `participants` is asked for each batch. `on_local_event` gets what happens in this process,
    without the workers' part, and `on_landed` each batch that lands in it.
    """

    def __init__(
        self,
        settings: Settings,
        reports: Reports,
        hook: Hook,
        *,
        participants: Callable[[], Sequence[Any]],
        on_local_event: Callable[[Event], None],
        on_landed: Callable[[Batch, Reload], None],
        before_batch: Callable[[], None] = lambda: None,
    ) -> None:
        self.held_back: dict[str, bytes] = {}
        """The files of the last batch if it failed. The next batch takes them along."""
        self.statement_timer: StatementTimer | None = None
        """Set while a batch is being applied in this process."""
        self._participants = participants
        self._on_local_event = on_local_event
        self._on_landed = on_landed
        self._before_batch = before_batch
        self._workers: Workers | None = None
        self._paused = False
        self._settings = settings
        self._reports = reports
        self._hook = hook
        self._lock = allocate_lock()
        self._owner: int | None = None
        self._queue_lock = allocate_lock()
        self._queue: list[Callable[[], object]] = []
        self._saves: dict[str, bytes] = {}
        self._draining = False
        self._drainer: Task | None = None

    @property
    def is_locked_by_this_thread(self) -> bool:
        return self._owner == acting_ident()

    def acquire(self, seconds: float = -1) -> bool:
        if self.is_locked_by_this_thread:
            raise RuntimeError("a reload cannot start from inside another reload")
        if acquired := self._lock.acquire(timeout=seconds):
            self._owner = get_ident()
        return acquired

    def release(self) -> None:
        if self.is_locked_by_this_thread:  # not so in a child that was forked while it was locked
            self._owner = None
            self._lock.release()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()

    def pause(self) -> None:
        """Let queued work wait, with no thread left to run it, until `resume`."""
        self._paused = True

    def resume(self) -> None:
        self._paused = False
        self._drain_soon()

    def include_workers(self, workers: Workers) -> None:
        """Apply every later batch in the worker processes too."""
        self._workers = workers

    def replace_overlay(self, texts: dict[str, bytes]) -> None:
        """Set the texts that imports read in place of the disk."""
        self._hook.overlay.texts = texts

    def enqueue(self, work: Callable[[], object]) -> None:
        """Run some work under the lock, in the background: the user's statements may never end."""
        with self._queue_lock:
            self._queue.append(work)
        self._drain_soon()

    def _drain_soon(self) -> None:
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
                if not self._queue or self._paused:
                    self._draining = False
                    return
            if not self.acquire(0.01):  # whoever holds the lock may want this thread gone
                continue
            try:
                run_with_short_switch_interval(self._queue.pop(0))
            except Exception as error:
                self._reports.notice("error", "rewire failed during a reload", error=error)
            finally:
                self.release()

    def precompile_soon(self, path: str) -> None:
        """Import the reload machinery and compile a file, while the watcher waits for more."""

        def prepare() -> None:
            from rewire._apply import precompile

            try:
                source = self._hook.overlay.read(path)
            except OSError:
                return
            precompile.prepare(path, source)

        self.enqueue(prepare)

    def apply_soon(self, sources: dict[str, bytes]) -> None:
        """Apply saved files in the background, together with any that still wait."""
        with self._queue_lock:
            self._saves |= sources
        if timer := self.statement_timer:
            timer.on_save(sources)
        self.enqueue(self._apply_saves)
        if self._drainer:  # the watcher keeps the switch interval short until we return
            self._drainer.ended.wait(0.25)

    def _apply_saves(self) -> None:
        with self._queue_lock:
            saves, self._saves = self._saves, {}
        # A call of `rewire.reload` may have tried this very text already.
        if any(self.held_back.get(path) != source for path, source in saves.items()):
            overlay = self._hook.overlay.texts
            from_disk = saves.keys() | self.held_back.keys()
            self.apply(Batch(saves, {p: text for p, text in overlay.items() if p not in from_disk}))

    def apply(self, batch: Batch, *, show: bool = True) -> Reload:
        """Apply a batch here and in the workers. The caller must hold the lock."""
        saved_now, waiting = set(batch.sources), self.held_back
        if not batch.pushed:
            batch.sources = waiting | batch.sources
        outcome = self._workers.apply_everywhere(batch) if self._workers else self.apply_here(batch)
        if batch.pushed and outcome.landed and not batch.dry_run:
            self.held_back = {path: waiting[path] for path in waiting if path not in saved_now}
        elif not (batch.pushed or batch.dry_run):
            self.held_back = {} if outcome.landed else batch.sources
        if show and not batch.dry_run:
            outcome = self._with_advice(outcome, saved_now)
            if outcome.files or outcome.notes or outcome.failure:
                self._reports.show(outcome)
            elif waiting and not self.held_back:
                self._reports.notice("info", "the sources are back to the code that is running")
        return outcome

    def apply_here(self, batch: Batch, pass_on: PassOn | None = None) -> Reload:
        """Apply a batch in this process. The caller must hold the lock.

        If it lands, `pass_on` gives it to the workers, before the program hears of it: a callback,
        or a paused call that goes on, may well have work for them.
        """
        from rewire._integrations.handover import handover
        from rewire._session.handing_over import HandingOver, changes_a_module
        from rewire._session.statement_timer import StatementTimer

        links.follow()
        self._reports.guarded(self._before_batch)
        timer = StatementTimer(self._reports)
        handing_over = HandingOver(timer, lambda: self.is_locked_by_this_thread)
        everywhere = None
        try:
            everywhere = here = self._run(batch, timer, handing_over)
            if here.landed and pass_on:
                handover.begin()
                everywhere = pass_on(here, handing_over.notes_on_early_work())
        finally:
            handover.end(
                has_changed_a_module=not batch.dry_run
                and (everywhere is None or changes_a_module(everywhere))
            )
        if everywhere.landed and not batch.dry_run:
            self._on_landed(batch, here)
        return everywhere

    def _run(self, batch: Batch, timer: StatementTimer, handing_over: HandingOver) -> Reload:
        from rewire._apply.batch import reload_sources
        from rewire._diagnose import diagnose
        from rewire._runtime import thread_bound

        overlay_before = self._hook.overlay.texts
        self.replace_overlay(batch.overlay)
        self.statement_timer = timer
        self._hook.reloading_thread = get_ident()
        must_be_complete = self._settings.restart == "stale" and not batch.pushed
        try:
            outcome = reload_sources(
                batch.sources,
                diagnose=lambda applied: diagnose(applied, may_restart=must_be_complete),
                relink=self._settings.relink,
                participants=[*self._participants(), handing_over],
                dry_run=batch.dry_run,
                must_be_complete=must_be_complete,
                on_statement=timer.on_statement,
                emit=self._emit,
            )
        finally:
            timer.close()
            self._reports.guarded(thread_bound.release_objects)
            self.statement_timer = self._hook.reloading_thread = None
        if batch.dry_run or not outcome.landed:
            self.replace_overlay(overlay_before)
        if not batch.dry_run and (outcome.files or outcome.failure):
            self._reports.guarded(self._on_local_event, outcome)
        return outcome

    def _emit(self, event: Event) -> None:
        self._reports.guarded(self._on_local_event, event)
        self._reports.show(event)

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
            names = ", ".join(map(self._relative_to_root, others[:3]))
            names += f" and {len(others) - 3} more" if len(others) > 3 else ""
            advice.append(f"{self._relative_to_root(culprit)} holds back the save of {names}")
        text = "; ".join(part.rstrip(".") for part in advice if part)
        return replace(outcome, failure=replace(failure, advice=text))

    def _relative_to_root(self, path: str) -> str:
        return path.removeprefix(os.path.join(self._settings.root, ""))

    def after_fork(self) -> None:
        """Drop the queue and the locks in a forked child. Its parent sends what was waiting."""
        from rewire._integrations.handover import handover

        handover.end(has_changed_a_module=True)
        self._queue_lock = allocate_lock()
        self._queue, self._saves, self._draining, self._paused = [], {}, False, False
        self._drainer = None
        self._lock, self._owner, self.statement_timer = allocate_lock(), None, None
