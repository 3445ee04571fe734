"""Implements the library's functions. Nothing is installed until `watch` is called."""

from __future__ import annotations

import os
import sys

from rewire import _own_imports
from rewire._session import callbacks

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from types import ModuleType
    from typing import Any, TypeVar

    from rewire._model.events import Reload
    from rewire._session.session import Session

    Path = str | os.PathLike[str]
    Function = TypeVar("Function", bound=Callable[..., Any])
    ReloadCallback = TypeVar("ReloadCallback", bound=Callable[[Reload], object])
    ChangeCallback = TypeVar("ChangeCallback", bound=Callable[[str], object])

_ONLY_FOR_THE_COMMAND = ("restart", "preload", "grace_period", "stay")


class Watch:
    """Stops the watching that `watch` began, on `stop` or at the end of its `with` block."""

    def __init__(self, session: Session | None, too_early: tuple[str, ...]) -> None:
        self._session = session
        self.too_early = too_early
        """The modules that were imported before the call, and could not be adopted."""

    def stop(self) -> None:
        """Stop following saves and watching new imports. Edits that have landed stay."""
        session, self._session = self._session, None
        if session:
            session.close()

    def __enter__(self) -> Watch:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()


def watch(
    *paths: Path, exclude: Iterable[str] | str = (), automatic: bool = True, **settings: object
) -> Watch:
    """Make the project's modules follow their source files, those imported already too.

    `paths` are the folders and files to watch; the default is the working directory and the
    script's folder. With `automatic=False` no watcher runs, and edits land when `reload` is called.
    Other keywords are the settings of `[tool.rewire]`, such as `poll=0.5` or `quiet=True`.

    If rewire is already active, the call only adds its paths and exclusions.
    """
    return _watch(paths, exclude, automatic, settings)


def _watch(
    paths: tuple[Path, ...],
    exclude: Iterable[str] | str,
    automatic: bool,
    settings: dict[str, object],
    also: tuple[str, ...] = (),
) -> Watch:
    _own_imports.install()
    from rewire._bytecode.support import unsupported_reason
    from rewire._model.settings import Settings
    from rewire._remote.start import open_session
    from rewire._session.reports import Reports
    from rewire._session.session import Session

    try:
        root = os.getcwd()
        script = getattr(sys.modules.get("__main__"), "__file__", None)
        folders = (root, os.path.dirname(os.path.realpath(script))) if script else (root,)
        chosen = Settings(root=root, default_folders=() if paths else folders)
        chosen.read_pyproject(*folders)
        chosen.restart = "never"
        chosen.set("watch", paths, root)
        chosen.set("exclude", exclude if isinstance(exclude, str) else list(exclude), root)
        for key, value in settings.items():
            if key in _ONLY_FOR_THE_COMMAND:
                raise ValueError(f"{key} works only with `rewire run`")
            if value is not None:
                chosen.set(key, value, root)
        if session := Session.current:
            session.hook.selector.add(chosen)
            session.hook.selector.add(Settings(default_folders=also))
            return Watch(None, tuple(session.adopt_loaded_modules()))
        if reason := unsupported_reason():
            Reports(chosen).notice("warning", f"{reason}, so nothing is watched")
            return Watch(None, ())
        session = open_session(chosen)
        session.hook.selector.add(Settings(default_folders=also))
    finally:
        if Session.current is None:
            _own_imports.uninstall()
    too_early = tuple(session.adopt_loaded_modules())
    session.adopting.name_running_workers()
    if automatic:
        session.watching.start_soon()
        session.watching.start_now()
        if not session.watching.automatic:
            session.reports.notice("warning", "no watcher can run here; call rewire.reload()")
    return Watch(session, too_early)


def reload(*targets: ModuleType | Path) -> Reload:
    """Apply the saved source of some modules now, as one batch, and return what happened.

    A target is a module, a module's name or a path. With none, every watched file that has
    changed is reloaded. An edit that cannot be applied raises nothing: see `Reload.failure`.
    """
    _own_imports.install()
    from rewire._loading import links, registry
    from rewire._model.settings import Settings
    from rewire._session.session import Session

    try:
        # Modules stay reloadable after their watch has stopped.
        session = Session.current or Session(Settings(root=os.getcwd()))
        with session.reloader:
            links.follow()
        paths = [_path_of(target, session) for target in targets]
        return session.reload(paths or [*registry.paths(), *session.watching.paths()])
    finally:
        if Session.current is None:
            _own_imports.uninstall()


def _path_of(target: object, session: Session) -> str:
    from rewire._loading import registry
    from rewire._loading.hook import source_file_of

    if isinstance(target, str) and target in sys.modules:
        target = sys.modules[target]
    if isinstance(target, str | os.PathLike):
        name, file = os.fspath(target), os.fspath(target)
        if not os.path.isfile(file):
            raise ValueError(f"cannot reload {name!r}: it is neither an imported module nor a file")
    elif isinstance(target, type(sys)):
        name, file = target.__name__, source_file_of(target) or ""
    else:
        raise TypeError(f"reload needs a module, a name or a path, not {type(target).__name__}")
    path = os.path.realpath(file)
    session.adopting.adopt_waiting()
    if registry.modules_at(path):
        return path
    reason = session.imports.why_not_reloadable(path)
    if not file:
        reason = "it has no source file"
    elif session is not session.current:
        reason = "call rewire.watch() first, or use `rewire run`"
    elif reason is None:
        watched, reason = session.hook.selector.decide(file)
        if watched:
            reason = "it was not imported through rewire's import hook"
    raise ValueError(f"cannot reload {name!r}, which is not watched: {reason}")


def retry(function: Function) -> Function:
    """When the function raises, show the error, wait for a save, and call it again.

    Ctrl-C lets the error through. While no watcher runs, errors pass as if this were not there.
    """
    from rewire._session.retry import retrying

    return retrying(function)  # type: ignore[return-value]


def on_reload(callback: ReloadCallback) -> ReloadCallback:
    """Call `callback(reload)` after each reload that lands. It can be used as a decorator."""
    _add(callbacks.after_reload, callback)
    return callback


def on_change(path: Path, callback: ChangeCallback) -> ChangeCallback:
    """Call `callback(file)` when the content of a file that matches a path or glob changes."""
    pattern = os.path.abspath(path)
    if not os.path.exists(pattern):  # then it is a glob, but the working directory is not
        pattern = os.path.normpath(os.path.join(os.getcwd().replace("[", "[[]"), path))
    _add(callbacks.after_change.setdefault(pattern, []), callback)
    for listener in callbacks.on_new_pattern:
        listener(pattern)
    return callback


def load_ipython_extension(shell: Any) -> None:
    """Apply edits before each cell of an IPython shell. `%load_ext rewire` calls this."""
    # Notebooks change folder and extend `sys.path`, so all that is not installed is watched.
    watching = _watch((), (), True, {}, also=(os.path.abspath(os.sep),))
    from rewire._extension import Plugins
    from rewire._integrations.ipython import IPythonPlugin

    if plugins := Plugins.current:
        if earlier := plugins.find(IPythonPlugin):
            plugins.remove(earlier)
        plugins.add(IPythonPlugin(shell, reload, watching.stop))


def unload_ipython_extension(shell: Any) -> None:
    """Stop applying edits in an IPython shell. `%unload_ext rewire` calls this."""
    from rewire._extension import Plugins
    from rewire._integrations.ipython import IPythonPlugin

    if (plugins := Plugins.current) and (plugin := plugins.find(IPythonPlugin)):
        plugins.remove(plugin)
        plugin.stop_watching()


def _add(registered: list[Any], callback: object) -> None:
    if not callable(callback):
        raise TypeError(f"the callback must be callable, not {type(callback).__name__}")
    if callback not in registered:
        registered.append(callback)
