"""The import hook: gives watched modules their instrumented code."""

from __future__ import annotations

import sys
from _frozen_importlib import ModuleSpec
from _frozen_importlib_external import SourceFileLoader, spec_from_file_location
from _thread import get_ident
from os.path import abspath, realpath

from rewire._loading import cache, registry
from rewire._loading.other_loaders import OtherLoaders
from rewire._loading.overlay import Overlay, candidates, show_in_tracebacks
from rewire._model.deputies import acting_ident
from rewire._own_imports import is_ours

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from types import CodeType, ModuleType
    from typing import Protocol

    from rewire._loading.select import Selector

    class Observer(Protocol):
        """All but the last are called under the import lock, and must neither import nor wait."""

        def decided(self, name: str, file: str, watched: bool, reason: str) -> None: ...
        def missed(self, path: str) -> None:
            """Hear that an import wanted this file, and it does not exist or does not compile."""

        def runs_past_the_hook(self, module: ModuleType | None, file: str, path: str) -> None:
            """Hear that another loader is about to run a watched file: a module, or a script."""

        def left_plain(self, path: str, reason: str, fault: Exception | None) -> None: ...


MAX_SOURCE_BYTES = 4 * 1024 * 1024


class Hook:
    """The finder that gives each watched source file a WatchedLoader."""

    def __init__(
        self, selector: Selector, rewriting: registry.Rewriting, observer: Observer
    ) -> None:
        self.selector = selector
        self.rewriting = rewriting
        self.overlay = Overlay()
        self.reloading_thread: int | None = None
        """Imports that fail in this thread hold a batch back, so the observer hears of them."""
        self._observer = observer
        self._searching: set[tuple[int, str]] = set()
        self._awaited: dict[str, list[Callable[[ModuleType], None]]] = {}
        self._unwatched: ModuleSpec | None = None  # the latest that it has judged so
        self._other_loaders = OtherLoaders(self._before_module_runs, self._before_script_runs)

    def install(self) -> None:
        self._other_loaders.install()
        WatchedLoader.hook = self
        sys.meta_path.insert(0, self)

    def uninstall(self) -> None:
        self._other_loaders.uninstall()
        WatchedLoader.hook = None
        if self in sys.meta_path:
            sys.meta_path.remove(self)

    def when_imported(self, name: str, callback: Callable[[ModuleType], None]) -> None:
        """Call back with a module that has source, now or as soon as it has been imported."""
        if module := sys.modules.get(name):
            callback(module)
        else:
            self._awaited.setdefault(name, []).append(callback)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        search = get_ident(), name
        if is_ours(name) or search in self._searching:  # another finder may ask us in turn
            return None
        self._searching.add(search)
        try:
            spec = self._ask_the_others(name, path, target)
        finally:
            self._searching.discard(search)
        if self.overlay.texts and (spec is None or spec.loader is None or spec.has_location):
            spec = self._find_in_overlay(name, path, spec) or spec
        if spec is None:
            if self.reloading_thread == acting_ident():
                for file in candidates(name, path):
                    if self.selector.decide(file)[0]:
                        self._observer.missed(file)
        elif spec.has_location and spec.origin:
            self._choose_loader(spec, spec.origin)
        return spec

    def _ask_the_others(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None
    ) -> ModuleSpec | None:
        finders = list(sys.meta_path)
        for finder in finders[finders.index(self) + 1 if self in finders else 0 :]:
            find_spec = getattr(finder, "find_spec", None)
            spec: ModuleSpec | None = find_spec(name, path, target) if find_spec else None
            if spec is not None:
                return spec
        return None

    def _find_in_overlay(
        self, name: str, path: Sequence[str] | None, on_disk: ModuleSpec | None
    ) -> ModuleSpec | None:
        if file := self.overlay.find(name, path, on_disk.origin if on_disk else None):
            return spec_from_file_location(name, file)
        if on_disk and on_disk.loader:
            return None
        folders = self.overlay.find_folders(name, path)
        portions = list((on_disk and on_disk.submodule_search_locations) or ())
        if set(folders) <= set(map(realpath, portions)):
            return None
        spec = ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = list(dict.fromkeys((*folders, *portions)))
        return spec

    def _choose_loader(self, spec: ModuleSpec, file: str) -> None:
        watched, reason = self.selector.decide(file)
        if not watched:
            self._unwatched = spec
        if type(spec.loader) is not SourceFileLoader:
            if watched and not file.endswith(".py"):
                watched, reason = False, f"it is loaded by {type(spec.loader).__name__}"
        elif watched:
            spec.loader = WatchedLoader(spec.name, file)
        elif spec.name in self._awaited:
            spec.loader = _AnnouncingLoader(spec.name, file)
        self._observer.decided(spec.name, file, watched, reason)

    def _before_module_runs(self, spec: ModuleSpec, module: ModuleType) -> None:
        loader = getattr(spec, "loader", None)
        if spec is self._unwatched or type(loader) is WatchedLoader:
            return
        file = getattr(spec, "origin", None)
        if type(file) is not str or not file.endswith(".py") or is_ours(str(spec.name)):
            return
        if not (isinstance(module, type(sys)) and self.selector.decide(abspath(file))[0]):
            return
        if type(loader) is SourceFileLoader and vars(loader).keys() == {"name", "path"}:
            loader.__class__ = WatchedLoader  # its maker may hold it, and not ask the spec
        else:
            self._observer.runs_past_the_hook(module, file, self.selector.real_path(abspath(file)))

    def _before_script_runs(self, file: str) -> None:
        if self.selector.decide(abspath(file))[0]:
            self._observer.runs_past_the_hook(None, file, self.selector.real_path(abspath(file)))

    def announce(self, name: str, module: ModuleType) -> None:
        for callback in self._awaited.pop(name, ()):
            callback(module)

    def code_for(self, filename: str) -> CodeType | None:
        """Return a watched file's code, or None if Python should load it and report its errors."""
        path = self.selector.real_path(filename)
        try:
            source = self.overlay.read(path)
        except OSError:
            return None
        if path in self.overlay.texts:
            show_in_tracebacks(filename, source)
        if len(source) > MAX_SOURCE_BYTES:
            limit = f"{MAX_SOURCE_BYTES // 1024**2} MiB"
            self._observer.left_plain(path, f"it is larger than {limit}", None)
            return None
        try:
            return registry.attach(self._image(source, filename), path, self.rewriting)
        except Exception as error:
            if isinstance(error, SyntaxError) or b"\0" in source:
                self._observer.missed(path)
            else:
                self._observer.left_plain(path, "rewire failed to rewrite it", error)
            return None

    def _image(self, source: bytes, filename: str) -> registry.Image:
        entry = None
        if self.rewriting.keep_plain is None:  # else the result depends on more than the key
            entry = cache.Entry(source, filename, self.rewriting.live_loops)
            if image := entry.load():
                return image
        from rewire._loading.instrument import instrument

        image = instrument(source, filename, self.rewriting)
        if entry:
            entry.store(image)
        return image


class WatchedLoader(SourceFileLoader):
    """Loads a module from rewritten code, or as Python does if that fails."""

    hook: Hook | None = None  # on the class, so that a loader can be pickled like Python's own

    def get_code(self, fullname: str) -> CodeType | None:
        hook = self.hook
        if hook and (code := hook.code_for(self.path)):
            return code
        try:
            text = hook and hook.overlay.texts.get(hook.selector.real_path(self.path))
            return self.source_to_code(text, self.path) if text else super().get_code(fullname)
        except BaseException as error:
            # Python hides the frames of its import system only if none of ours is among them.
            error.__traceback__ = error.__traceback__ and error.__traceback__.tb_next
            raise


class _AnnouncingLoader(SourceFileLoader):
    """Loads a module as Python does, and then tells those who wait for it."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        if WatchedLoader.hook:
            WatchedLoader.hook.announce(self.name, module)


def source_file_of(module: object) -> str | None:
    file = names_of(module).get("__file__")
    return file if type(file) is str and file.endswith(".py") else None


def modules_loaded_past_the_hook() -> list[tuple[ModuleType, str]]:
    """Return each module that another loader ran from source, with its file."""
    return [
        (module, file)
        for name, module in sys.modules.copy().items()
        if (file := source_file_of(module))
        and type(names_of(module).get("__loader__")) is not WatchedLoader
        and not is_ours(str(name))
    ]


def names_of(module: object) -> dict[str, object]:
    # Any ordinary attribute access would wake a lazily loaded module.
    is_module = issubclass(type(module), type(sys))
    return object.__getattribute__(module, "__dict__") if is_module else {}
