"""Asks the supervisor for restarts, from the program's process."""

from __future__ import annotations

import contextlib
import os
import signal
import sys

from rewire._remote.restart import messages

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire._model.events import Event, Failure
    from rewire._remote.restart.listeners import InheritedSockets


class RestartRequester:
    """Tells the supervisor of each save, and asks for a restart where a reload will not do."""

    def __init__(self, message_file: messages.MessageFile) -> None:
        self._message_file = message_file
        self._broken: dict[str, bytes] = {}
        self._drains: list[Callable[[], object]] = []
        self._inherited: InheritedSockets | None = None
        if descriptors := os.environ.pop(messages.LISTENERS_VARIABLE, "").split():
            self._watch_binding(descriptors)

    def _watch_binding(self, descriptors: list[str]) -> None:
        from rewire._remote.restart import listeners

        self._inherited = listeners.InheritedSockets(
            map(int, descriptors), lambda: self._message_file.post(messages.NO_ADDRESS)
        )

    def on_server(self) -> None:
        self._message_file.post(messages.SERVER)
        if sys.platform != "win32" and not self._inherited:
            self._watch_binding([])

    def on_end(self) -> None:
        """Tell the supervisor if what it has preloaded may be why the program has failed."""
        imports = sys.modules.get("rewire._remote.restart.safe_imports")
        if imports and imports.has_other_variables():
            self._message_file.post(messages.PRELOADED_TOO_EARLY)

    def keep_open(self, descriptors: list[int], drain: Callable[[], object] | None) -> None:
        """Have the supervisor hold a server's sockets. `drain` is called before each restart."""
        self._drains += [drain] if drain else []
        if sys.platform != "win32":
            from rewire._remote.restart import listeners

            listeners.send(self._message_file.beside(messages.SOCKETS), descriptors)
        if self._inherited:
            self._inherited.close_the_rest()
        self._message_file.post(messages.LISTENING)

    def on_server_started(self) -> None:
        """Tell the supervisor what to import for later runs, unless it has imported too much."""
        if sys.platform != "linux":
            return
        from rewire._remote.restart import safe_imports

        if safe_imports.has_other_variables():
            self._ask_for_restart(messages.PRELOADED_TOO_EARLY)
            return
        path = self._message_file.beside(messages.IMPORTS)
        with contextlib.suppress(OSError):
            with open(own := f"{path}.{os.getpid()}", "wb") as file:  # each worker writes one
                file.write(safe_imports.describe_run())
            os.replace(own, path)
            self._message_file.post(messages.STARTED)

    def restart(self) -> None:
        """Ask for a restart whose reason is in the log."""
        self._ask_for_restart(messages.EXPLAINED)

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

    def _ask_for_restart(self, *details: str) -> None:
        for drain in self._drains:
            drain()
        if sys.platform == "win32" and callable(signal.getsignal(signal.SIGTERM)):
            self._message_file.post(*details, messages.STOPPING, messages.RESTART)
            signal.raise_signal(signal.SIGTERM)
        else:
            self._message_file.post(*details, messages.RESTART)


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
