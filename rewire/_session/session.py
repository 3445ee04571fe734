"""The session: everything that rewire has set up in this process."""

from __future__ import annotations

import atexit
import os
import zlib

from rewire import _own_imports
from rewire._loading import registry
from rewire._loading.hook import Hook, modules_loaded_past_the_hook
from rewire._loading.select import Selector
from rewire._session import callbacks, threads
from rewire._session.reloader import Batch, Reloader
from rewire._session.reports import Reports
from rewire._session.watching import Watching

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from types import CodeType

    from rewire._model.events import Reload
    from rewire._model.settings import Settings

_SECONDS_TO_FINISH_LOGGING = 2.0


class Session:
    current: Session | None = None

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.reports = Reports(settings)
        self.hook = Hook(Selector(settings), registry.Rewriting(settings.live_loops), self)
        self.reloader = Reloader(settings, self.reports, self.hook)
        self.watching = Watching(settings, self.reports, self._saved, self.reloader.expect)
        self.on_close: list[Callable[[], None]] = []
        """Called at exit, or when the session is stopped."""
        self.on_standing_alone: list[Callable[[], None]] = []
        self.landings = 0
        self.interrupted = False
        """Ctrl-C has ended the main thread."""
        self.under_overlay: dict[str, bytes | None] = {}
        """What was on disk when a file was pushed. Only something else counts as a save."""
        self.restart_for: Callable[[dict[str, bytes]], None] | None = None
        """Under a supervisor, this takes the saves that are not to be reloaded."""
        self._plain: dict[str, str] = {}
        self.reloader.after_landing.append(self._landed)
        self.watching.on_start.append(self.look_for_strays)

    def open(self) -> None:
        Session.current = self
        _own_imports.shadows.expected_folders += self.settings.watch
        threads.prepare()
        self.hook.install()
        registry.on_load.append(self._loaded)
        callbacks.on_new_pattern.append(self.watching.add_pattern)
        for module in registry.modules():  # from an earlier session
            self.watching.add(module.path, module.packed_source)
        for pattern in list(callbacks.after_change):
            self.watching.add_pattern(pattern)
        atexit.register(self._at_exit)

    def close(self) -> None:
        if Session.current is self:
            Session.current = None
            atexit.unregister(self._at_exit)
            self.hook.uninstall()
            registry.on_load.remove(self._loaded)
            callbacks.on_new_pattern.remove(self.watching.add_pattern)
            self._wind_down(exiting=False)
            _own_imports.uninstall()

    def _at_exit(self) -> None:
        self._wind_down(exiting=True)

    def _wind_down(self, *, exiting: bool) -> None:
        self.reloader.paused = True
        # The program may end because of an edit, whose entry in the log is still to be written.
        timer = self.reloader.timer
        stuck = self.reloader.is_my_turn or bool(timer and timer.running)
        if not stuck and self.reloader.acquire(_SECONDS_TO_FINISH_LOGGING):
            self.reloader.release()
        self.watching.stop(exiting=exiting)  # only now, since the reload may be in its thread
        while self.on_close:
            self.on_close.pop()()
        self.reports.flush()
        threads.wait_for_tasks(0 if stuck else _SECONDS_TO_FINISH_LOGGING)

    def reload(self, paths: Iterable[str], *, show: bool = True) -> Reload:
        """Apply what is on disk now, in the calling thread."""
        with self.reloader:
            sources = {}
            for path in {*paths, *self.reloader.held}:
                try:
                    sources[path] = self.hook.overlay.read(path)
                except OSError:  # a deleted file leaves its module running
                    self.reloader.held.pop(path, None)
                sources |= self._successor_of(path)
            return self.reloader.apply(Batch(sources, self.hook.overlay.texts), show=show)

    def _successor_of(self, path: str) -> dict[str, bytes]:
        """The source of a module that has become a package, or the reverse."""
        other = registry.other_form(path)
        if not (os.path.isfile(other) and registry.modules_at(path)):
            return {}
        if registry.modules_at(other) or (os.path.isfile(path) and len(other) < len(path)):
            return {}  # of the two, an import finds the package
        self._add_as_on_disk(other)
        return {other: self.hook.overlay.read(other)}

    def is_behind(self, path: str) -> bool:
        try:
            return self.hook.overlay.read(path) != self.watching.baseline(path)
        except OSError:
            return False

    def script_code(self, file: str) -> CodeType | None:
        """A script is not imported, so whoever runs one must ask. None means: run it plainly."""
        watched, reason = self.hook.selector.decide(file)
        self.decided("__main__", file, watched, reason)
        return self.hook.code_for(file) if watched else None

    def after_fork(self) -> None:
        """In the child."""
        self.reloader.after_fork()
        self.reports.after_fork()

    def stand_alone(self) -> None:
        """In a worker whose parent has gone: watch and log for itself."""
        self.reports.forward = None
        if self.watching.automatic:
            self.watching.start_soon()
        for listener in self.on_standing_alone:
            listener()

    def cannot_reload(self, path: str, reason: str) -> None:
        """Watch a file all the same, so that a save of it does not pass in silence."""
        self._plain[path] = reason
        self._add_as_on_disk(path)

    def why_not_reloadable(self, path: str) -> str | None:
        return None if registry.modules_at(path) else self._plain.get(path)

    def look_for_strays(self, reason: str = "it was loaded past rewire's import hook") -> list[str]:
        """Find the modules that should be watched and are not, and return their names."""
        names, selector = [], self.hook.selector
        for name, file in modules_loaded_past_the_hook().items():
            if selector.decide(file)[0] and (path := selector.real_path(file)) not in self.watching:
                self.cannot_reload(path, reason)
                names.append(name)
        return names

    def _add_as_on_disk(self, path: str) -> None:
        try:
            self.watching.add(path, zlib.compress(self.hook.overlay.read(path), 1))
        except OSError:
            self.watching.add(path, b"")

    def _saved(self, sources: dict[str, bytes]) -> None:
        for path in sources.keys() & self.hook.overlay.texts:
            if sources[path] == self.under_overlay.get(path):
                del sources[path]
        for path in [path for path in sources if path not in self.watching]:
            self.watching.add(path, zlib.compress(sources[path], 1))  # it has taken another's place
        if not sources:
            return
        if len(sources) > 1:  # a release that is copied over another leaves the old files there
            folders = {os.path.dirname(path) for path in sources}
            for path in [path for path in registry.paths() if os.path.dirname(path) in folders]:
                sources |= self._successor_of(path)
        plain = {path: reason for path in sources if (reason := self.why_not_reloadable(path))}
        if self.restart_for and (plain or self.settings.restart == "always"):
            self.restart_for(sources)
            return
        for path, reason in plain.items():
            text = f"this save was not applied, because {reason}; restart the program to apply it"
            self.reports.notice("warning", text, path)
        self.reloader.saved(sources)

    def _loaded(self, module: registry.LoadedModule) -> None:
        self.watching.add(module.path, module.packed_source)
        if self.settings.dump:
            self._dump(module, self.settings.dump)

    def _landed(self, batch: Batch, outcome: Reload) -> None:
        self.watching.landed(batch.sources)
        if outcome.files:
            if folder := self.settings.dump:
                for edit in outcome.files:
                    for module in registry.modules_at(self.hook.selector.real_path(edit.file)):
                        self._dump(module, folder)
            for callback in list(callbacks.after_reload):
                self.reports.guarded(callback, outcome)
        # A file that is not loaded may be the one whose import failed.
        if outcome.files or not all(map(registry.modules_at, batch.sources)):
            self.landings += 1

    def _dump(self, module: registry.LoadedModule, folder: str) -> None:
        try:
            from rewire._dump import write_version

            write_version(module, folder)
        except Exception as error:
            self.reports.notice("warning", f"cannot write a dump to {folder}: {error}", module.path)

    # What the import hook observes.

    def decided(self, name: str, file: str, watched: bool, reason: str) -> None:
        if self.settings.verbosity > 0 and (watched or not threads.in_background()):
            verdict = "watched" if watched else "not watched"
            self.reports.detail_soon(f"{name} is {verdict}: {reason}", file)

    def missed(self, path: str) -> None:
        if path not in self.watching:
            self._add_as_on_disk(path)

    def left_plain(self, path: str, reason: str, fault: Exception | None) -> None:
        self.cannot_reload(path, reason)
        text = f"this file runs unwatched, because {reason}; edits to it need a restart"
        self.reports.notice("error" if fault else "warning", text, path, error=fault)
