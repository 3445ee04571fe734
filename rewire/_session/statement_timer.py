"""Names a statement that keeps a reload waiting, and ends it if the user deletes it."""

from __future__ import annotations

import time
from _thread import allocate_lock, get_ident

from rewire._session.threads import Task

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire._model.events import Statement
    from rewire._session.reports import Reports

BLOCKED_AFTER = 3.0


class StatementWasEdited(BaseException):
    """Ends a running statement that a later save has changed or removed."""


class StatementTimer:
    """Times the statements of one batch, and warns of one that blocks the reload."""

    def __init__(self, reports: Reports) -> None:
        self.running: Statement | None = None
        self.blocked = False
        self._reports = reports
        self._since = 0.0
        self._thread = get_ident()
        self._task: Task | None = None
        self._lock = allocate_lock()
        self._interrupted = False
        self._saved_since: dict[str, bytes] = {}

    def on_statement(self, statement: Statement | None) -> None:
        with self._lock:
            if self._interrupted:  # it ended by itself, and the error must not hit our own code
                self._interrupted = False
                _raise_in(self._thread, None)
            self.running, self.blocked, self._since = statement, False, time.monotonic()
        if statement and self._task is None:
            self._task = Task(self._warn_when_blocked)
            self._task.start()

    def close(self) -> None:
        self.on_statement(None)
        if self._task:
            self._task.cancelled.set()

    def _warn_when_blocked(self, task: Task) -> None:
        while not task.cancelled.wait(BLOCKED_AFTER / 10):
            with self._lock:
                statement = self.running
                if not statement or self.blocked or time.monotonic() - self._since < BLOCKED_AFTER:
                    continue
                self.blocked = True
            self._warn(statement, f"has been running for {BLOCKED_AFTER:.0f} seconds")
            self._interrupt_if_removed(statement)

    def on_save(self, sources: dict[str, bytes]) -> None:
        """Take a save that came during the batch, and end a blocking statement that it removes."""
        self._saved_since |= sources
        statement = self.running
        if statement and self.blocked:
            self._warn(statement, "is still running")
            self._interrupt_if_removed(statement)

    def _warn(self, statement: Statement, state: str) -> None:
        text = (
            f"`{statement.text}` {state} and blocks the reload. The program goes on with its old "
            "code; this save and later ones wait until the statement ends or you remove it"
        )
        self._reports.notice("warning", text, statement.file, statement.line)

    def _interrupt_if_removed(self, statement: Statement) -> None:
        import os
        from importlib.util import decode_source

        source = self._saved_since.get(os.path.realpath(statement.file))
        try:
            if source is None or statement.text.rstrip(" .…") in decode_source(source):
                return
        except (SyntaxError, ValueError):
            return
        with self._lock:
            if self.running is statement:
                self._interrupted = _raise_in(self._thread, StatementWasEdited)


def _raise_in(thread: int, error: type[BaseException] | None) -> bool:
    """Raise an error in another thread, or with None, withdraw it. Return whether that worked.

    It takes effect at the thread's next bytecode, so not inside a blocking system call.
    """
    try:
        import ctypes
    except ImportError:
        return False
    exception = ctypes.py_object(error) if error else None
    return bool(ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), exception))
