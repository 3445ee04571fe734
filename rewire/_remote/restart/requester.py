"""Asks the supervisor for restarts, from the program's process."""

from __future__ import annotations

import signal
import sys

from rewire._remote.restart import messages

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire._model.events import Event, Failure


class RestartRequester:
    """Tells the supervisor of each save, and asks for a restart where a reload will not do."""

    def __init__(self, message_file: messages.MessageFile) -> None:
        self._message_file = message_file
        self._broken: dict[str, bytes] = {}

    def on_event(self, event: Event) -> None:
        """Ask for a restart if an edit was refused, or else report the save.

        The log must have shown the event, since the process may not live long after.
        """
        from rewire._model.events import Reload

        if isinstance(event, Reload):
            if event.failure is not None and event.failure.kind == "impossible":
                self._ask_for_restart()
            else:
                self._message_file.post(messages.SAW_SAVE)

    def restart_for(self, sources: dict[str, bytes], show: Callable[[Event], None]) -> None:
        """Ask for a restart in place of a reload, unless a saved file does not compile."""
        from rewire._model.events import FileEdit, Reload

        sources = self._broken | sources
        failures = {path: _syntax_failure(path, source) for path, source in sources.items()}
        self._broken = {path: sources[path] for path, failure in failures.items() if failure}
        if self._broken:
            files = tuple(FileEdit(path, "", "") for path in sources)
            show(Reload(files, failure=failures[next(iter(self._broken))]))
        else:
            self._ask_for_restart()

    def _ask_for_restart(self) -> None:
        if sys.platform == "win32" and callable(signal.getsignal(signal.SIGTERM)):
            self._message_file.post(messages.STOPPING, messages.RESTART)
            signal.raise_signal(signal.SIGTERM)
        else:
            self._message_file.post(messages.RESTART)


def _syntax_failure(path: str, source: bytes) -> Failure | None:
    from rewire._model.events import Failure

    advice = "fix it and save, and the program will restart"
    try:
        compile(source, path, "exec", dont_inherit=True)
    except SyntaxError as error:
        reason = f"{type(error).__name__}: {error.msg}"
        line, text, column = error.lineno or 0, error.text or "", error.offset or 0
        return Failure("syntax", path, line, reason, advice, text, column)
    except (ValueError, RecursionError, MemoryError) as error:
        return Failure("syntax", path, 0, f"{type(error).__name__}: {error}", advice)
    return None
