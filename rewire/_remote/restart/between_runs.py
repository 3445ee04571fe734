"""Keeps in the supervisor what makes a server's restart quick and unnoticed. POSIX only."""

import sys
from collections.abc import Callable, Iterator

from rewire._loading.select import Selector
from rewire._model.events import Event, Notice
from rewire._model.settings import Settings
from rewire._remote.restart import messages, safe_imports
from rewire._remote.restart.listeners import KeptSockets


class BetweenRuns:
    """Holds the server's sockets, and imports its libraries once it has started."""

    def __init__(
        self, settings: Settings, message_file: messages.MessageFile, log: Callable[[Event], None]
    ) -> None:
        self._log = log
        self.sockets = KeptSockets(message_file.beside(messages.SOCKETS))
        # Elsewhere, system libraries that a module may load do not survive a fork.
        self._may_learn_imports = sys.platform == "linux"
        self._forks_from_the_start = bool(settings.preload) or (
            settings.replaces_reloader and self._may_learn_imports
        )
        self._is_outdated = False
        self._message_file = message_file
        self._selector = Selector(settings)
        self._installation = safe_imports.installation_stamp()
        self._steps: Iterator[int] | None = None

    def may_fork(self) -> bool:
        """Tell whether what this process has imported is still what a fresh start would get."""
        if self._steps and self._installation != safe_imports.installation_stamp():
            self._is_outdated = True
        return (self._forks_from_the_start or self._steps is not None) and not self._is_outdated

    def hear(self, posted: dict[str, float]) -> None:
        self.sockets.receive()
        if messages.PRELOADED_TOO_EARLY in posted:
            self._is_outdated = True

    def work(self, posted: dict[str, float]) -> bool:
        """Take one step while the server runs, and tell whether there was one to take."""
        if self._is_outdated or not (self._may_learn_imports and messages.STARTED in posted):
            return False
        try:
            if self._steps is None:
                with open(self._message_file.beside(messages.IMPORTS), "rb") as file:
                    self._steps = safe_imports.preload_in_steps(file.read(), self._is_watched)
            if count := next(self._steps):
                self._log(Notice("detail", f"{count} modules are imported once for all restarts"))
        except StopIteration:
            return False
        except (Exception, SystemExit):  # half an import must not reach a run
            self._is_outdated = True
        return True

    def _is_watched(self, file: str) -> bool:
        return self._selector.decide(file)[0]
