"""Hears from the import hook of the files that it does not rewrite, and tells the user of them."""

from __future__ import annotations

from rewire._loading import links, registry
from rewire._loading.unwatched_folders import UnwatchedFolders
from rewire._session import threads

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import ModuleType

    from rewire._model.settings import Settings
    from rewire._session.reports import Reports


class ImportObserver:
    """Keeps why a file cannot be reloaded, so that a save of it does not pass in silence.

    `watch` has a file watched as it is on disk, and `is_watched` tells whether it is already.
    `on_other_loader` gets a module that another loader is about to run, or None for a script.
    """

    def __init__(
        self,
        settings: Settings,
        reports: Reports,
        *,
        watch: Callable[[str], None],
        is_watched: Callable[[str], bool],
        on_other_loader: Callable[[ModuleType | None, str, str], None],
    ) -> None:
        self._settings, self._reports = settings, reports
        self._watch, self._is_watched = watch, is_watched
        self._on_other_loader = on_other_loader
        self._reasons: dict[str, str] = {}
        self._unwatched_folders = UnwatchedFolders(settings)

    def decided(self, name: str, file: str, watched: bool, reason: str) -> None:
        if self._settings.verbosity > 0 and (watched or not threads.in_background()):
            verdict = "watched" if watched else "not watched"
            self._reports.notice_soon("detail", f"{name} is {verdict}: {reason}", file)
        if not watched and (folder := self._unwatched_folders.news(name, file, reason)):
            text = f"`{name}` comes from outside the watched folders, so its edits do not land"
            self._reports.notice_soon("info", f"{text}; `--watch {folder}` would cover it", file)

    def runs_past_the_hook(self, module: ModuleType | None, file: str, path: str) -> None:
        self._on_other_loader(module, file, path)

    def missed(self, path: str) -> None:
        if not self._is_watched(path):
            self._watch(path)

    def left_plain(self, path: str, reason: str, fault: Exception | None) -> None:
        self.give_up(path, reason)
        self._watch(path)
        text = f"this file runs unwatched, because {reason}; edits to it need a restart"
        self._reports.notice("error" if fault else "warning", text, path, error=fault)

    def give_up(self, path: str, reason: str) -> None:
        self._reasons[path] = reason

    def why_not_reloadable(self, path: str) -> str | None:
        if registry.modules_at(path):
            return None
        return self._reasons.get(path) or links.why_not_followed(path)

    def name_unapplied_saves(self, reasons: dict[str, str]) -> None:
        for path, reason in reasons.items():
            text = f"this save was not applied, because {reason}; restart the program to apply it"
            self._reports.notice("warning", text, path)
