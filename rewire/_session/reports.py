"""Hands events to the log and to whoever else listens. Imports nothing until there is one."""

from __future__ import annotations

import sys

from rewire._log import make_log
from rewire._session.threads import Task

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Literal

    from rewire._model.events import Event
    from rewire._model.settings import Settings

    Listener = Callable[[Event], None]
    Level = Literal["detail", "info", "warning", "error"]


class Reports:
    def __init__(self, settings: Settings) -> None:
        self.hearers: list[Listener] = []
        """They hear what happens in this process, as plugins must."""
        self.listeners: list[Listener] = []
        """They hear what the log shows, which includes what happens in worker processes."""
        self.forward: Listener | None = None
        """Takes the place of the log and the listeners in a worker process."""
        self.log = make_log(verbosity=settings.verbosity, format=settings.log_format)
        self._details: list[tuple[str, str]] = []
        self._flushing = False

    def emit(self, event: Event) -> None:
        self.hear(event)
        self.show(event)

    def hear(self, event: Event) -> None:
        for hearer in list(self.hearers):
            self.guarded(hearer, event)

    def show(self, event: Event) -> None:
        if self.forward:
            self.forward(event)
            return
        self.log(event)
        for listener in list(self.listeners):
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
        """Call someone else's code. If it raises, that is reported and harms nothing."""
        try:
            callback(*arguments)
        except (Exception, SystemExit) as error:
            name = getattr(callback, "__qualname__", None) or type(callback).__name__
            self.notice("error", f"the callback {name} raised {describe(error)}", error=error)

    def detail_soon(self, text: str, file: str) -> None:
        """For a caller that holds the import lock, under which writing the log could deadlock."""
        self._details.append((text, file))
        if not self._flushing:
            self._flushing = True
            Task(lambda task: self.flush()).start()

    def flush(self) -> None:
        while True:
            self._flushing = bool(self._details)
            try:
                text, file = self._details.pop(0)
            except IndexError:
                self._flushing = False
                return
            self.notice("detail", text, file)

    def after_fork(self) -> None:
        self.listeners = []  # they belong to the process that logs
        self._details = []
        self._flushing = False


def describe(error: BaseException) -> str:
    try:
        return f"{type(error).__name__}: {error}".removesuffix(": ")
    except Exception:
        return type(error).__name__


def _traceback_of(error: BaseException) -> str:
    """The traceback without the frame of ours that caught the error."""
    import traceback

    frames = error.__traceback__ and (error.__traceback__.tb_next or error.__traceback__)
    return "".join(traceback.format_exception(type(error), error, frames))
