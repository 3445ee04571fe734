"""The change log: events as text or JSON, on standard error or in a file."""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire._model.events import Event

__all__ = ["check_log_file", "make_log"]


def make_log(*, verbosity: int, format: str, file: str | None = None) -> Callable[[Event], None]:
    """Return a listener that writes each event to standard error, or to a file. It never raises.

    Paths are shown from the present working directory. If standard error is now the real one, the
    log keeps to that, and so stays out of output that the program captures later.
    """
    if format not in ("text", "json"):
        raise ValueError(f"the log format must be 'text' or 'json', not {format!r}")
    if file:
        check_log_file(file)
    replaced = sys.stderr is not sys.__stderr__  # by a notebook, or only for the moment
    try:
        folder = os.getcwd()
    except OSError:
        folder = ""

    def log(event: Event) -> None:
        stream = sys.stderr if replaced and sys.stderr is not sys.stdout else sys.__stderr__
        if verbosity < 1 and getattr(event, "level", "") == "detail":
            return
        try:
            from rewire._log.output import write_event

            write_event(event, stream, file, verbosity=verbosity, format=format, folder=folder)
        except Exception:
            return  # the log is where a fault would be reported

    return log


def check_log_file(file: str) -> None:
    """Find out at the start whether the file can be written, while that can still be said."""
    try:
        open(file, "a").close()
    except (OSError, ValueError) as error:
        from rewire._model.settings import SettingsError

        reason = getattr(error, "strerror", None) or error
        raise SettingsError(f"cannot write the log to {file!r}: {reason}") from None
