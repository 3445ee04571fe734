"""Takes over the duty of a server's own reloader: an edit lands in full, or the server restarts.

The server is forked from a supervisor, which `rewire run` has only if it knew of the server. So the
command is started again when the server asks for its reloader, and what came before runs twice.
"""

from __future__ import annotations

import os

from rewire._loading import recording
from rewire._model.settings import ENVIRONMENT_FILES
from rewire._session import callbacks

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Protocol

    from rewire._model.events import Event
    from rewire._model.settings import Settings
    from rewire._session.reports import Reports

    class Restarter(Protocol):
        """Asks a supervisor to start the program again."""

        def on_event(self, event: Event) -> None: ...
        def restart_for(self, sources: dict[str, bytes], show: Callable[[Event], None]) -> None: ...
        def restart(self) -> None: ...
        def keep_open(self, descriptors: list[int], drain: Callable[[], object] | None) -> None: ...
        def on_server(self) -> None: ...
        def on_server_started(self) -> None: ...


class Serving:
    """Hears from a server's plugin, and decides which events call for a restart."""

    def __init__(
        self,
        settings: Settings,
        reports: Reports,
        restarter: Restarter | None,
        imported_files: Callable[[], list[str]],
    ) -> None:
        self.start_again_supervised: Callable[[], None] | None = None
        """Set by `rewire run`. It does not return."""
        self.may_restart = restarter is not None
        self._imported_files = imported_files
        self._settings = settings
        self._reports = reports
        self._restarter = restarter
        self._has_replaced_a_reloader = False
        self._is_standing_by = False
        self._is_restarting = False
        self._known_files: set[str] = set()
        if settings.replaces_reloader:
            recording.await_start_up()
        if restarter:
            reports.intercept = self._restarts_for

    def replace_reloader(self, server: str, patterns: Iterable[str]) -> None:
        """Stand in for a reloader that also restarts for the files that match some patterns."""
        settings = self._settings
        # A restart would lose the source that `rewire push` has sent.
        restarts = settings.may_restart_servers and not settings.listen
        restarts = restarts and self._reports.logs_here  # a worker cannot restart the program
        if restarts and not self.may_restart and self.start_again_supervised:
            self.start_again_supervised()
        restarts = restarts and self.may_restart
        if not self._has_replaced_a_reloader:
            self._has_replaced_a_reloader = True
            how = "edits land in place" + (", or restart the server" if restarts else " only")
            self._reports.notice("info", f"{server}'s restarting reloader is switched off: {how}")
            if restarts:
                settings.restart = "always" if settings.restart == "always" else "stale"
                recording.await_start_up()
                self._stand_by()
        if restarts:
            for pattern in patterns:
                _on_change(os.path.abspath(pattern), self._file_changed)

    def listening(self, descriptors: list[int], drain: Callable[[], object] | None) -> None:
        if self._restarter:
            self._restarter.keep_open(descriptors, drain)
            if self._settings.restart == "stale":
                self._stand_by()

    def started(self) -> None:
        recording.end_start_up()
        if self._restarter and self._settings.restart == "stale":
            self._restarter.on_server_started()

    def _stand_by(self) -> None:
        """Watch the files that are no modules, and have a failure to start wait for a save."""
        if self._is_standing_by or not (self._restarter and self._reports.logs_here):
            return
        self._is_standing_by = True
        self._restarter.on_server()
        if self._settings.restart == "stale":
            self._watch_other_files()

    def _watch_other_files(self) -> None:
        from rewire._watch.resources import Pattern, any_of

        for folder in dict.fromkeys((*self._settings.default_folders, *self._settings.watch)):
            if os.path.isdir(folder):
                self._known_files |= Pattern(os.path.join(folder, "**", "*.py")).scan()[0]
                names = any_of("*.py", *ENVIRONMENT_FILES)
                _on_change(os.path.join(folder, "**", names), self._project_file_changed)
                # dotenv also looks upwards, as from a project's `src`.
                _on_change(os.path.join(os.path.dirname(folder), ".env"), self._file_changed)

    def _project_file_changed(self, path: str) -> None:
        if path.endswith(".py") and not os.path.basename(path).startswith("."):
            self._source_changed(path)
        else:
            self._file_changed(path)

    def _file_changed(self, path: str) -> None:
        self._restart(f"{os.path.basename(path)} has changed", path, 0)

    def _source_changed(self, path: str) -> None:
        """Restart for a new file, since frameworks look for modules by name."""
        folder = os.path.dirname(os.path.realpath(path))
        if path not in self._known_files:
            self._known_files.add(path)
            packages = set(map(os.path.dirname, self._imported_files()))
            packages -= set(map(os.path.realpath, self._settings.default_folders))
            if {folder, os.path.dirname(folder)} & packages:
                self._restart("a package has a new file", path, 0)

    def _restarts_for(self, event: Event) -> bool:
        """Restart, and say why in place of the event, if it shows that an edit is incomplete."""
        from rewire._model.events import Note, Notice, Reload

        if self._settings.restart != "stale" or self._settings.listen:
            return False
        if isinstance(event, Notice) and not self._is_restarting:  # the watcher's, of a lost file
            if event.file in self._imported_files() and not os.path.exists(event.file):
                self._restart("an imported file is gone", event.file, 0)
                return True
        notes = event.notes if isinstance(event, Reload) else [event]
        if isinstance(event, Reload) and (failure := event.failure):
            if failure.kind in ("syntax", "raised"):
                return False
            self._restart(failure.reason, failure.file, failure.line)
            return True
        for note in notes:
            if isinstance(note, Note) and note.restart_helps:
                self._restart(f"{note.name}: {note.reason}", note.file, note.line)
                return True
        return False

    def _restart(self, reason: str, file: str, line: int) -> None:
        if self._restarter and self._reports.logs_here and not self._is_restarting:
            self._is_restarting = True
            self._reports.notice("info", f"restarting: {reason}", file, line)
            self._restarter.restart()


def _on_change(pattern: str, callback: Callable[[str], None]) -> None:
    if callback not in (known := callbacks.after_change.setdefault(pattern, [])):
        known.append(callback)
        for listener in callbacks.on_new_pattern:
            listener(pattern)
