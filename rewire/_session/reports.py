"""Hands events to the log and to listeners. It imports nothing until there is an event."""

from __future__ import annotations

import sys

from rewire._log import make_log
from rewire._model.errors import describe
from rewire._session.threads import Task

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Literal

    from rewire._model.events import Event
    from rewire._model.settings import Settings

    Listener = Callable[[Event], None]
    Viewer = Callable[[Event], bool]
    Level = Literal["detail", "info", "warning", "error"]


class Reports:
    """Shows events in the log and to listeners, or in a worker, forwards them to the parent."""

    def __init__(self, settings: Settings) -> None:
        self._listeners: list[Listener] = []
        self.intercept: Callable[[Event], bool] = lambda event: False
        """Sees each event first, and returns True to keep it from the log and the listeners."""
        self._forward: Listener | None = None
        self._viewers: list[Viewer] = []
        self._logs_to_a_file = bool(settings.log_file)
        self._write = make_log(
            verbosity=settings.verbosity, format=settings.log_format, file=settings.log_file
        )
        self._details: list[tuple[Level, str, str]] = []
        self._flushing = False

    def add_listener(self, listener: Listener) -> None:
        """Call a function with each event after the log has shown it, those of workers too."""
        self._listeners.append(listener)

    def remove_listener(self, listener: Listener) -> None:
        self._listeners.remove(listener)

    def add_viewer(self, viewer: Viewer) -> None:
        """Have a function show the log in place of standard error. It returns whether it could."""
        self._viewers.append(viewer)

    def remove_viewer(self, viewer: Viewer) -> None:
        self._viewers = [each for each in self._viewers if each != viewer]

    def log(self, event: Event) -> None:
        """Put an event in the log, without telling the listeners."""
        shown = [viewer(event) for viewer in list(self._viewers)]
        # A pause reads its keys from the program's own terminal, so it is shown there too.
        if not any(shown) or self._logs_to_a_file or _is_pause(event):
            self._write(event)

    def forward_to_parent(self, send: Listener) -> None:
        """Send events to the parent process, in place of the log and the listeners."""
        self._forward = send

    def mute(self) -> None:
        """Drop events, in a worker that has no connection to its parent yet."""
        self._forward = lambda event: None

    def stop_forwarding(self) -> None:
        """Show events in this process's own log from now on."""
        self._forward = None

    @property
    def logs_here(self) -> bool:
        return self._forward is None

    def show(self, event: Event) -> None:
        if forward := self._forward:
            forward(event)
            return
        if self.intercept(event):
            return
        self.log(event)
        for listener in list(self._listeners):
            listener(event)

    def notice(
        self,
        level: Level,
        text: str,
        file: str = "",
        line: int = 0,
        error: BaseException | None = None,
    ) -> None:
        try:
            from rewire._model.events import Notice

            event = Notice(level, text, file, line, _traceback_of(error) if error else "")
        except Exception:  # the fault to report may be that our own imports fail
            cause = f" ({describe(error)})" if error else ""
            print("rewire:", ascii(f"{file}: {text}{cause}")[1:-1], file=sys.__stderr__)
        else:
            self.show(event)

    def guarded(self, callback: Callable[..., object], *arguments: object) -> None:
        """Call someone else's code, and report an error in place of raising it."""
        try:
            callback(*arguments)
        except (Exception, SystemExit) as error:
            name = getattr(callback, "__qualname__", None) or type(callback).__name__
            self.notice("error", f"the callback {name} raised {describe(error)}", error=error)

    def notice_soon(self, level: Level, text: str, file: str) -> None:
        """Log a notice from another thread, since under the import lock that could deadlock."""
        self._details.append((level, text, file))
        if not self._flushing:
            self._flushing = True
            Task(lambda task: self.flush()).start()

    def flush(self) -> None:
        while True:
            self._flushing = bool(self._details)
            try:
                level, text, file = self._details.pop(0)
            except IndexError:
                self._flushing = False
                return
            self.notice(level, text, file)

    def after_fork(self) -> None:
        self._listeners = []  # they belong to the process that logs
        self._viewers = []
        self._details = []
        self._flushing = False


def _is_pause(event: Event) -> bool:
    from rewire._model.events import Pause

    return isinstance(event, Pause)


def _traceback_of(error: BaseException) -> str:
    """Format the traceback without the frame of ours that caught the error."""
    import traceback

    frames = error.__traceback__ and (error.__traceback__.tb_next or error.__traceback__)
    return "".join(traceback.format_exception(type(error), error, frames))
