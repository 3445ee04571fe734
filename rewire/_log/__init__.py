"""The change log: events as text or JSON on standard error."""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire._events import Event

__all__ = ["make_log"]


def make_log(*, verbosity: int, format: str) -> Callable[[Event], None]:
    """Return a listener that writes each event to what is now standard error. It never raises.

    The stream and the folder that paths are shown from are fixed here, so that the log does not
    end up in output that the program captures later, nor change when the program moves.
    """
    if format not in ("text", "json"):
        raise ValueError(f"the log format must be 'text' or 'json', not {format!r}")
    stream = sys.__stderr__ if sys.stderr is sys.stdout else sys.stderr
    try:
        folder = os.getcwd()
    except OSError:
        folder = ""

    def log(event: Event) -> None:
        if stream is None or (verbosity < 1 and getattr(event, "level", "") == "detail"):
            return
        try:
            from rewire._log.output import write_event

            write_event(event, stream, verbosity=verbosity, format=format, folder=folder)
        except Exception:
            return  # the log is where a fault would be reported

    return log
