"""Holds everything that rewire has set up in this process."""

from __future__ import annotations

import atexit
import os
import sys
import zlib

from rewire import _own_imports
from rewire._extension import Plugins
from rewire._integrations import OLDEST_RELEASES, PLUGINS_BY_LIBRARY
from rewire._loading import registry
from rewire._loading.hook import Hook, modules_loaded_past_the_hook, names_of
from rewire._loading.select import Selector
from rewire._runtime import thread_calls
from rewire._session import callbacks, threads
from rewire._session.adopting import Adopting
from rewire._session.import_observer import ImportObserver
from rewire._session.reloader import Batch, Reloader
from rewire._session.reports import Reports
from rewire._session.rescue import Rescue
from rewire._session.serving import Serving
from rewire._session.watching import Watching

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from types import CodeType
    from typing import Any

    from rewire._model.events import Reload
    from rewire._model.settings import Settings
    from rewire._session.reloader import Workers
    from rewire._session.retry import NamedRetries
    from rewire._session.serving import Restarter


_SECONDS_TO_FINISH_LOGGING = 2.0


class Session:
    """Builds the import hook, the plugins, the reloader and the watcher, and connects them.

    `restarter` is given where the program runs under a supervisor.
    """

    current: Session | None = None

    def __init__(self, settings: Settings, *, restarter: Restarter | None = None) -> None:
        self.settings = settings
        self.family = os.urandom(8).hex()
        """The same in all processes that get their saves from one first process."""
        self.interrupted = False
        """Ctrl-C has ended the main thread."""
        self._restarter = restarter
        self._workers: Workers | None = None
        self._deleted_paths: set[str] = set()
        self._close_callbacks: list[Callable[[], None]] = []
        self._alone_callbacks: list[Callable[[], None]] = []
        self._disk_at_push: dict[str, bytes | None] = {}
        self._rewriting = registry.Rewriting(settings.live_loops)

        self.reports = Reports(settings)
        if restarter:
            self.reports.add_listener(restarter.on_event)
        self.serving = Serving(settings, self.reports, restarter, lambda: self.watching.paths())
        self.imports = ImportObserver(
            settings,
            self.reports,
            watch=self._add_as_on_disk,
            is_watched=lambda path: path in self.watching,
            on_other_loader=lambda module, file, path: self.adopting.expect(module, file, path),
        )
        self.hook = Hook(Selector(settings), self._rewriting, self.imports)
        self._plugins = Plugins(
            settings,
            PLUGINS_BY_LIBRARY,
            OLDEST_RELEASES,
            notice=self.reports.notice,
            when_imported=self.hook.when_imported,
            watch_also=self.hook.selector.add,
            keep_plain_if=self._keep_plain_if,
            server=self.serving,
        )
        self.reloader = Reloader(
            settings,
            self.reports,
            self.hook,
            participants=self._participants,
            on_local_event=self._plugins.on_event,
            on_landed=self._on_landed,
            before_batch=self._before_batch,
        )
        self.adopting = Adopting(
            self.hook,
            self.reports,
            watch=self._add_as_on_disk,
            baseline=lambda path: self.watching.baseline(path),
            give_up=self.imports.give_up,
        )
        self.watching = Watching(
            settings,
            self.reports,
            on_batch=self._on_save,
            on_first_save=self.reloader.precompile_soon,
            on_resource_change=self.resource_changed,
            before_start=self.adopting.look_for_modules,
        )
        self.rescue = Rescue(settings, self.reports, self.reloader, self._expects_saves)
        self._named_retries: NamedRetries | None = None
        if settings.retry:
            from rewire._session import retry

            self._named_retries = retry.NamedRetries(settings.retry, self.reports)

    def open(self) -> None:
        """Install the import hook and load the plugins. Nothing watches for saves yet."""
        Session.current = self
        _own_imports.shadows.expected_folders += self.settings.watch
        threads.import_threading_in_main_thread()
        self.hook.install()
        registry.on_load.append(self._on_load)
        callbacks.on_new_pattern.append(self.watching.add_pattern)
        for module in registry.modules():  # from an earlier session
            self.watching.add(module.path, module.packed_source)
        for pattern in list(callbacks.after_change):
            self.watching.add_pattern(pattern)
        atexit.register(self._at_exit)
        self.call_on_close(self._plugins.close)
        try:
            self._plugins.open()
        except BaseException:
            self.close()
            raise
        self.call_on_close(self._warn_of_unused_retries)
        thread_calls.listen()
        self.call_on_close(thread_calls.stop_listening)
        self.rescue.open()

    def call_on_close(self, callback: Callable[[], None], *, last: bool = False) -> None:
        """Call a function at exit, or when the session is stopped. The newest is called first."""
        self._close_callbacks.insert(0 if last else len(self._close_callbacks), callback)

    def call_when_alone(self, callback: Callable[[], None]) -> None:
        """Call a function in a forked child, if its parent goes and leaves it to stand alone."""
        self._alone_callbacks.append(callback)

    def close(self) -> None:
        if Session.current is self:
            Session.current = None
            atexit.unregister(self._at_exit)
            self.hook.uninstall()
            registry.on_load.remove(self._on_load)
            callbacks.on_new_pattern.remove(self.watching.add_pattern)
            self._shut_down(exiting=False)
            _own_imports.uninstall()

    def _at_exit(self) -> None:
        self._shut_down(exiting=True)

    def _shut_down(self, *, exiting: bool) -> None:
        self.rescue.close()
        self.reloader.pause()
        # The program may end because of an edit, whose entry in the log is still to be written.
        timer = self.reloader.statement_timer
        stuck = self.reloader.is_locked_by_this_thread or bool(timer and timer.running)
        if not stuck and self.reloader.acquire(_SECONDS_TO_FINISH_LOGGING):
            self.reloader.release()
        self.watching.stop(exiting=exiting)  # only now, since the reload may be in its thread
        while self._close_callbacks:
            self._close_callbacks.pop()()
        self.reports.flush()
        threads.wait_for_tasks(0 if stuck else _SECONDS_TO_FINISH_LOGGING)

    def reload(self, paths: Iterable[str], *, show: bool = True) -> Reload:
        """Apply what is on disk now, in the calling thread."""
        with self.reloader:
            sources, gone = {}, set()
            for path in {*paths, *self.reloader.held_back}:
                try:
                    sources[path] = self.hook.overlay.read(path)
                except OSError:  # a deleted file leaves its module running
                    self.reloader.held_back.pop(path, None)
                    gone.add(path)
                sources |= self._successor_of(path)
            self.adopting.adopt_waiting()
            reasons = ((path, self.imports.why_not_reloadable(path)) for path in sources)
            self.imports.name_unapplied_saves(
                {p: why for p, why in reasons if why and sources[p] != self.watching.baseline(p)}
            )
            outcome = self.reloader.apply(Batch(sources, self.hook.overlay.texts), show=show)
            return self._with_deleted_modules(outcome, gone) if outcome.landed else outcome

    def _with_deleted_modules(self, outcome: Reload, paths: set[str]) -> Reload:
        """Name the modules whose files have gone since the last reload."""
        from dataclasses import replace

        from rewire._model import raw
        from rewire._model.notes import Code

        news, self._deleted_paths = paths - self._deleted_paths, paths
        reason = "its file is gone, and it stays imported"
        notes = [
            Code.DELETED_MODULE.note(
                module.name, path, 0, reason, "restart the program to be rid of it"
            )
            for path in sorted(news)
            for module in registry.modules_at(path)
            if raw.own_dict(sys.modules.get(module.name)) is module.namespace
        ]
        return replace(outcome, notes=(*outcome.notes, *notes))

    def _successor_of(self, path: str) -> dict[str, bytes]:
        """Return the source of a module that has become a package, or the reverse."""
        from rewire._model.paths import other_form

        other = other_form(path)
        if not (os.path.isfile(other) and registry.modules_at(path)):
            return {}
        if registry.modules_at(other) or (os.path.isfile(path) and len(other) < len(path)):
            return {}  # of the two, an import finds the package
        self._add_as_on_disk(other)
        return {other: self.hook.overlay.read(other)}

    def differs_from_disk(self, path: str) -> bool:
        try:
            return self.hook.overlay.read(path) != self.watching.baseline(path)
        except OSError:
            return False

    def script_code(self, file: str) -> CodeType | None:
        """Return the rewritten code of a script, which no import loads, or None to run it plain."""
        watched, reason = self.hook.selector.decide(file)
        self.imports.decided("__main__", file, watched, reason)
        return self.hook.code_for(file) if watched else None

    def after_fork(self) -> None:
        """Drop the parent's locks, queue and listeners, in the child of a fork."""
        self.reloader.after_fork()
        self.reports.after_fork()
        self.rescue.after_fork()
        self.adopting.after_fork()

    def stand_alone(self) -> None:
        """Watch and log in this process from now on, because its parent has gone."""
        self.reports.stop_forwarding()
        if self.watching.automatic:
            self.watching.start_soon()
        for callback in self._alone_callbacks:
            callback()

    def include_workers(self, workers: Workers) -> None:
        """Pass every later batch and resource change on to worker processes."""
        self._workers = workers
        self.reloader.include_workers(workers)

    def mark_interrupted(self) -> None:
        """Record that Ctrl-C has ended the main thread, so that no other waits for a save."""
        self.interrupted = True

    def remember_disk_at_push(self, on_disk: dict[str, bytes | None]) -> None:
        """Record what the disk held as files were pushed. Only other content counts as a save."""
        self._disk_at_push |= on_disk

    def resource_changed(self, pattern: str, path: str) -> None:
        """Run the `on_change` callbacks of a pattern, here and in the workers."""
        if self._workers:
            self._workers.resource_changed(pattern, path)
        threads.allow_signals()
        for callback in list(callbacks.after_change.get(pattern, ())):
            self.reports.guarded(callback, path)

    def adopt_loaded_modules(self) -> list[str]:
        """Take over the project's modules that have run already. Name those that stay plain."""
        for module, file in modules_loaded_past_the_hook():
            watched, reason = self.hook.selector.decide(file)
            if not watched:
                self.imports.decided(str(names_of(module).get("__name__")), file, watched, reason)
        self.adopting.look_for_modules()
        refused, outdated = self.adopting.adopt_waiting(announce=True)
        if outdated and not self.reloader.is_locked_by_this_thread:  # else the next takes them
            from dataclasses import replace

            outcome = self.reload(outdated, show=False)
            # The old text is only a stand-in, and no use in a diff.
            files = tuple(replace(each, old_text=each.new_text) for each in outcome.files)
            self.reports.show(replace(outcome, files=files))
        return refused

    def _before_batch(self) -> None:
        self.adopting.before_batch()
        self.rescue.prepare_default()

    def _participants(self) -> list[Any]:
        if not self.adopting.has_other_compilers:
            return self._plugins.participants()
        from rewire._adopt.loader_check import LoaderCheck

        return [LoaderCheck(), *self._plugins.participants()]

    def _add_as_on_disk(self, path: str) -> None:
        try:
            self.watching.add(path, zlib.compress(self.hook.overlay.read(path), 1))
        except OSError:
            self.watching.add(path, b"")

    def _on_save(self, sources: dict[str, bytes]) -> None:
        for path in sources.keys() & self.hook.overlay.texts:
            if sources[path] == self._disk_at_push.get(path):
                del sources[path]
        for path in [path for path in sources if path not in self.watching]:
            self.watching.add(path, zlib.compress(sources[path], 1))  # it has taken another's place
        if not sources:
            return
        if len(sources) > 1:  # a release that is copied over another leaves the old files there
            folders = {os.path.dirname(path) for path in sources}
            for path in [path for path in registry.paths() if os.path.dirname(path) in folders]:
                sources |= self._successor_of(path)
        self.adopting.adopt_waiting()
        plain = {
            path: reason for path in sources if (reason := self.imports.why_not_reloadable(path))
        }
        if self._restarter and (plain or self.settings.restart == "always"):
            if self.settings.restart == "stale":
                path, reason = next(iter(plain.items()))
                self.reports.notice("info", f"this save needs a restart, because {reason}", path)
            self._restarter.restart_for(sources, self.reports.show)
            return
        self.imports.name_unapplied_saves(plain)
        self.reloader.apply_soon(sources)

    def _on_load(self, module: registry.LoadedModule) -> None:
        self.watching.add(module.path, module.packed_source)
        if self.settings.dump:
            self._dump(module, self.settings.dump)
        self.rescue.on_load(module)
        if self._named_retries:
            self._named_retries.on_load(module)

    def _on_landed(self, batch: Batch, outcome: Reload) -> None:
        self.watching.update_baselines(batch.sources)
        if outcome.files:
            if folder := self.settings.dump:
                for edit in outcome.files:
                    for module in registry.modules_at(self.hook.selector.real_path(edit.file)):
                        self._dump(module, folder)
            for callback in list(callbacks.after_reload):
                self.reports.guarded(callback, outcome)
        # A file that is not loaded may be the one whose import failed.
        if outcome.files or not all(map(registry.modules_at, batch.sources)):
            self.rescue.on_save(outcome.changes)
        if self._named_retries:
            self._named_retries.decorate_all()

    def _expects_saves(self) -> bool:
        return self.watching.automatic and not self.interrupted

    def _warn_of_unused_retries(self) -> None:
        if self._named_retries and self.reports.logs_here:
            # A file that is watched and not loaded here is a worker's, and may have the function.
            if all(map(registry.modules_at, self.watching.paths())):
                self._named_retries.warn_of_unseen_modules()

    def _keep_plain_if(self, is_to_stay_plain: Callable[[CodeType], bool]) -> None:
        """Leave some functions unrewritten from now on. That switches the bytecode cache off."""
        self._rewriting.keep_plain = is_to_stay_plain

    def _dump(self, module: registry.LoadedModule, folder: str) -> None:
        try:
            from rewire._dump import write_version

            write_version(module, folder)
        except Exception as error:
            self.reports.notice("warning", f"cannot write a dump to {folder}: {error}", module.path)
