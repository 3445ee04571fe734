"""The watcher's face and its threads. This is all that a program's start has to import."""

from __future__ import annotations

import _thread
import os
import threading  # before our thread can: up to 3.12 its first importer becomes the main thread
import time

from rewire._watch.threads import Bell, block_signals, restore_signals, wait_for_thread_exit

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire._model.events import Event
    from rewire._watch.patrol import Patrol
    from rewire._watch.resources import Resource

FIRST_LOOK = 0.04
"""Seconds before the thread does anything, so that a short program pays nothing for it."""
PATIENCE = 2.0
"""How long a pause waits for work in progress. Past that it is taken to be blocked."""


class Watcher:
    """Calls `on_batch` with the new content of the files that were saved together.

    One thread patrols. The `threading` module does not know it, so a program that counts or joins
    its threads is not held up. Each batch gets a short-lived thread of its own, one at a time.
    """

    def __init__(
        self,
        on_batch: Callable[[dict[str, bytes]], None],
        emit: Callable[[Event], None],
        *,
        poll: float | None = None,
        quiet_period: float | None = None,
        on_first_save: Callable[[str], None] | None = None,
    ) -> None:
        """`on_first_save` hears of a batch's first file while the watcher waits for more."""
        self._on_first_save = on_first_save
        self._on_batch = on_batch
        self._emit = emit
        self._poll = poll
        self._quiet_period = quiet_period
        self._added: list[tuple[str, Callable[[], bytes]]] = []
        self._resources: list[Resource] = []
        self._patrol: Patrol | None = None
        self._started = False
        self._first_look = 0.0
        self._blocked_signals: set[int] = set()
        self._begin_process()

    def _begin_process(self) -> None:
        self._pid = os.getpid()
        self._control = _thread.RLock()
        self._bell = Bell()
        self._pauses = 0
        self._patrolling = _thread.allocate_lock()
        self._patrol_id: int | None = None
        self._batch: threading.Thread | None = None
        self._batch_began = 0.0

    def add(self, path: str, baseline: Callable[[], bytes]) -> None:
        """Watch the file at a real path. `baseline` gives the content that was compiled."""
        self._added.append((path, baseline))

    def add_resource(
        self, pattern: str | os.PathLike[str], callback: Callable[[str], None]
    ) -> Callable[[], None]:
        """Call back with each matching file that appears or changes. Return the way to stop."""
        from rewire._watch.resources import Resource

        resource = Resource(os.fspath(pattern), callback)
        self._resources.append(resource)
        self._wake()
        return resource.remove

    def start(self) -> None:
        self._notice_fork()
        with self._control:
            if not self._started:
                self._started = True
                self._first_look = time.monotonic() + FIRST_LOOK
                self._launch()

    def stop(self) -> None:
        """Begin no further batch, and release the thread and the descriptors."""
        self._notice_fork()
        with self._control:
            self._started = False
            self._halt()

    def pause(self) -> None:
        """End our threads until `resume`. A batch that blocks, or that is the caller, lives on."""
        self._notice_fork()
        with self._control:
            self._pauses += 1
            self._halt()
            batch = self._batch
        if batch is not None and batch.ident != _thread.get_ident():
            batch.join(max(0, self._batch_began + PATIENCE - time.monotonic()))
            if not batch.is_alive():
                wait_for_thread_exit(batch.native_id)

    def resume(self) -> None:
        """Go on after `pause`, in the same process or in a forked child."""
        self._notice_fork()
        with self._control:
            self._pauses = max(0, self._pauses - 1)
            self._launch()

    def _notice_fork(self) -> None:
        if self._pid != os.getpid():
            self._begin_process()
            if self._patrol is not None:
                self._patrol.begin_process(self._bell)

    def _wanted(self) -> bool:
        return self._started and not self._pauses

    def _wake(self) -> None:
        self._bell.ring()
        if self._patrol is not None:
            self._patrol.wake()

    def _launch(self) -> None:
        if self._wanted() and self._patrolling.acquire(blocking=False):
            try:
                _thread.start_new_thread(self._run, ())
            except RuntimeError as error:
                self._patrolling.release()
                self._report(f"cannot watch for edits: {error}")

    def _halt(self) -> None:
        self._wake()
        if self._patrol_id == _thread.get_native_id():
            return
        if self._patrolling.acquire(timeout=PATIENCE):
            if self._patrol_id is not None:
                wait_for_thread_exit(self._patrol_id)
                self._patrol_id = None
            if self._patrol is not None and not self._started:
                self._patrol.release()
            self._patrolling.release()

    def _run(self) -> None:
        self._patrol_id = _thread.get_native_id()
        patrolling = self._patrolling
        try:
            self._blocked_signals = block_signals()
            while self._wanted() and (delay := self._first_look - time.monotonic()) > 0:
                self._bell.wait(delay)
            while self._wanted():
                self._step()
            if self._patrol is not None:
                self._patrol.suspend()
        finally:
            patrolling.release()

    def _step(self) -> None:
        try:
            if self._patrol is None:
                from rewire._watch.patrol import Patrol

                self._patrol = Patrol(
                    self._added,
                    self._resources,
                    self._bell,
                    self._emit,
                    poll=self._poll,
                    quiet_period=self._quiet_period,
                    on_first_save=self._on_first_save,
                )
                return  # a pause that came during the import could not wake it
            saved = self._patrol.step()
            if saved is not None:
                self._hand_over(self._patrol, *saved)
        except Exception:
            self._report("the watcher failed and will try again", with_traceback=True)
            self._bell.wait(5)

    def _hand_over(
        self, patrol: Patrol, sources: dict[str, bytes], calls: list[tuple[Resource, str]]
    ) -> None:
        def deliver() -> None:
            # The user's statements run here, and any process that they start inherits the mask.
            restore_signals(self._blocked_signals)
            if sources:
                self._guard("the reload failed", self._on_batch, sources)
            for resource, path in calls:
                self._guard(f"the callback for {path} raised", resource.notify, path)
            patrol.delivered()

        batch = threading.Thread(target=deliver, name="rewire", daemon=True)
        self._batch_began = time.monotonic()
        try:
            batch.start()
            self._batch = batch
        except RuntimeError:
            # Early 3.12 starts no thread once the main one has ended, though others still run.
            deliver()

    def _guard(self, complaint: str, call: Callable[..., object], argument: object) -> None:
        try:
            call(argument)
        except BaseException:
            self._report(complaint, with_traceback=True)

    def _report(self, text: str, with_traceback: bool = False) -> None:
        import traceback

        from rewire._model.events import Notice

        self._emit(
            Notice("error", text, traceback=traceback.format_exc() if with_traceback else "")
        )
