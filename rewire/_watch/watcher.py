"""Starts and stops the watcher's threads. A program's start imports none of its logic."""

from __future__ import annotations

import _thread
import os
import threading  # before our thread can: up to 3.12 its first importer becomes the main thread
import time

from rewire._watch.threads import Wakeup, block_signals, restore_signals, wait_for_thread_exit

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire._model.events import Event
    from rewire._watch.resources import Resource
    from rewire._watch.watch_loop import WatchLoop

START_DELAY = 0.04
"""Seconds before the thread does anything, so that a short program pays nothing for it."""
PAUSE_TIMEOUT = 2.0
"""How long a pause waits for work in progress. Past that it is taken to be blocked."""


class Watcher:
    """Calls `on_batch` with the new content of the files that were saved together.

    One thread runs the watch loop. The `threading` module does not know it, so a program that
    counts or joins its threads is not held up. Each batch gets a short-lived thread of its own, one
    at a time. `on_first_save` gets a batch's first file while the watcher waits for more.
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
        self._on_first_save = on_first_save
        self._on_batch = on_batch
        self._emit = emit
        self._poll = poll
        self._quiet_period = quiet_period
        self._added: list[tuple[str, Callable[[], bytes]]] = []
        self._links: list[tuple[str, str]] = []
        self._resources: list[Resource] = []
        self._loop: WatchLoop | None = None
        self._started = False
        self._start_at = 0.0
        self._blocked_signals: set[int] = set()
        self._reset_for_process()

    def _reset_for_process(self) -> None:
        self._pid = os.getpid()
        self._control = _thread.RLock()
        self._wakeup = Wakeup()
        self._pauses = 0
        self._loop_lock = _thread.allocate_lock()
        self._loop_thread_id: int | None = None
        self._batch: threading.Thread | None = None
        self._batch_began = 0.0

    def add(self, path: str, baseline: Callable[[], bytes]) -> None:
        """Watch the file at a real path. `baseline` gives the content that was compiled."""
        self._added.append((path, baseline))

    def add_link(self, name: str, path: str) -> None:
        """Watch where a name leads, which so far is an added path. A new file there is a save."""
        self._links.append((name, path))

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
        self._reset_if_forked()
        with self._control:
            if not self._started:
                self._started = True
                self._start_at = time.monotonic() + START_DELAY
                self._start_thread()

    def stop(self) -> None:
        """Begin no further batch, and release the thread and the descriptors."""
        self._reset_if_forked()
        with self._control:
            self._started = False
            self._stop_thread()

    def pause(self) -> None:
        """End our threads until `resume`. A batch that blocks, or that is the caller, lives on."""
        self._reset_if_forked()
        with self._control:
            self._pauses += 1
            self._stop_thread()
            batch = self._batch
        if batch is not None and batch.ident != _thread.get_ident():
            batch.join(max(0, self._batch_began + PAUSE_TIMEOUT - time.monotonic()))
            if not batch.is_alive():
                wait_for_thread_exit(batch.native_id)

    def resume(self) -> None:
        """Go on after `pause`, in the same process or in a forked child."""
        self._reset_if_forked()
        with self._control:
            self._pauses = max(0, self._pauses - 1)
            self._start_thread()

    def _reset_if_forked(self) -> None:
        if self._pid != os.getpid():
            self._reset_for_process()
            if self._loop is not None:
                self._loop.reset_for_process(self._wakeup)

    def _should_run(self) -> bool:
        return self._started and not self._pauses

    def _wake(self) -> None:
        self._wakeup.set()
        if self._loop is not None:
            self._loop.wake()

    def _start_thread(self) -> None:
        if self._should_run() and self._loop_lock.acquire(blocking=False):
            try:
                _thread.start_new_thread(self._run, ())
            except RuntimeError as error:
                self._loop_lock.release()
                self._report(f"cannot watch for edits: {error}")

    def _stop_thread(self) -> None:
        self._wake()
        if self._loop_thread_id == _thread.get_native_id():
            return
        if self._loop_lock.acquire(timeout=PAUSE_TIMEOUT):
            if self._loop_thread_id is not None:
                wait_for_thread_exit(self._loop_thread_id)
                self._loop_thread_id = None
            if self._loop is not None and not self._started:
                self._loop.release()
            self._loop_lock.release()

    def _run(self) -> None:
        self._loop_thread_id = _thread.get_native_id()
        loop_lock = self._loop_lock
        try:
            self._blocked_signals = block_signals()
            while self._should_run() and (delay := self._start_at - time.monotonic()) > 0:
                self._wakeup.wait(delay)
            while self._should_run():
                self._step()
            if self._loop is not None:
                self._loop.suspend()
        finally:
            loop_lock.release()

    def _step(self) -> None:
        try:
            if self._loop is None:
                from rewire._watch.watch_loop import WatchLoop

                self._loop = WatchLoop(
                    self._added,
                    self._links,
                    self._resources,
                    self._wakeup,
                    self._emit,
                    poll=self._poll,
                    quiet_period=self._quiet_period,
                    on_first_save=self._on_first_save,
                )
                return  # a pause that came during the import could not wake it
            saved = self._loop.step()
            if saved is not None:
                self._deliver_in_thread(self._loop, *saved)
        except Exception:
            self._report("the watcher failed and will try again", with_traceback=True)
            self._wakeup.wait(5)

    def _deliver_in_thread(
        self, loop: WatchLoop, sources: dict[str, bytes], calls: list[tuple[Resource, str]]
    ) -> None:
        def deliver() -> None:
            # The user's statements run here, and any process that they start inherits the mask.
            restore_signals(self._blocked_signals)
            if sources:
                self._call_guarded("the reload failed", self._on_batch, sources)
            for resource, path in calls:
                self._call_guarded(f"the callback for {path} raised", resource.notify, path)
            loop.delivered()

        batch = threading.Thread(target=deliver, name="rewire", daemon=True)
        self._batch_began = time.monotonic()
        try:
            batch.start()
            self._batch = batch
        except RuntimeError:
            # Early 3.12 starts no thread once the main one has ended, though others still run.
            deliver()

    def _call_guarded(self, error_text: str, call: Callable[..., object], argument: object) -> None:
        try:
            call(argument)
        except BaseException:
            self._report(error_text, with_traceback=True)

    def _report(self, text: str, with_traceback: bool = False) -> None:
        import traceback

        from rewire._model.events import Notice

        self._emit(
            Notice("error", text, traceback=traceback.format_exc() if with_traceback else "")
        )
