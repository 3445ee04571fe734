"""Implements the plugin interface. This module finds the plugins and holds the active ones.

It runs at every start, so the rest is imported only once there is a plugin or a reload.
"""

from __future__ import annotations

import os
import sys

from rewire._model.errors import describe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Mapping
    from types import CodeType, ModuleType
    from typing import Any, Protocol, TypeVar

    from rewire._apply.batch import BatchUpdate, Participant
    from rewire._extension.host import Host
    from rewire._extension.plugin import Plugin
    from rewire._model.events import Event
    from rewire._model.settings import Settings

    P = TypeVar("P", bound=Plugin)

    class Server(Protocol):
        """Hears what the plugins of servers have to tell. `Host` describes the methods."""

        may_restart: bool

        def replace_reloader(self, server: str, patterns: Iterable[str]) -> None: ...
        def listening(self, descriptors: list[int], drain: Callable[[], object] | None) -> None: ...
        def started(self) -> None: ...


_AT_THE_START = b"[rewire.plugins]"
_ON_IMPORT = b"[rewire.plugins.on_import]"


class Plugins:
    """Loads, activates and closes the plugins of a session, and reports their faults.

    `built_in` names a plugin for each library, as the entry points of `_ON_IMPORT` do.
    `oldest_releases` has the distribution and the oldest version that those support, by package.
    """

    current: Plugins | None = None

    def __init__(
        self,
        settings: Settings,
        built_in: Mapping[str, str],
        oldest_releases: Mapping[str, tuple[str, str]],
        *,
        notice: Callable[..., None],
        when_imported: Callable[[str, Callable[[ModuleType], None]], None],
        watch_also: Callable[[Settings], None],
        keep_plain_if: Callable[[Callable[[CodeType], bool]], None],
        server: Server,
    ) -> None:
        self.server = server
        self.notice = notice
        """Logs `(level, text, file="", line=0, error=None)`."""
        self.when_imported = when_imported
        self.watch_also = watch_also
        self.active: list[Plugin] = []
        self.batches: dict[int, BatchUpdate] = {}
        """The batch under way, by the thread that applies it."""
        self._settings = settings
        self._built_in = built_in
        self._oldest_releases = oldest_releases
        self._too_old: dict[str, bool] = {}
        self._keep_plain_if = keep_plain_if
        self._hosts: dict[int, Host] = {}
        self._waiting: dict[tuple[str, str], None] = {}  # library and target, in order
        self._keeping_plain: list[Plugin] = []

    def open(self) -> None:
        """Load the plugins that wait for no library, and have the others wait."""
        Plugins.current = self
        entry_points = _installed_entry_points()
        waiting = [(name, target) for group, name, target in entry_points if group == _ON_IMPORT]
        for library, target in (*self._built_in.items(), *waiting):
            self._await(library, target)
        for target in dict.fromkeys(t for group, _, t in entry_points if group == _AT_THE_START):
            self._load(target)
        for target in self._settings.plugins:
            self._load(target, root=self._settings.root)

    def _await(self, library: str, target: str) -> None:
        def load(module: ModuleType) -> None:
            self._waiting.pop((library, target), None)
            if self._suits(library, target):
                self._load(target, doing=on_meeting(module))

        self._waiting[library, target] = None
        self.when_imported(library, load)

    def _load_for_unseen_imports(self) -> None:
        """Catch up on libraries that are watched or have another loader, which the hook skips."""
        for library, target in list(self._waiting):
            spec = getattr(sys.modules.get(library), "__spec__", None)
            if spec and not getattr(spec, "_initializing", False):
                self._waiting.pop((library, target), None)
                if self._suits(library, target):
                    self._load(target, is_late=True)

    def _suits(self, library: str, target: str) -> bool:
        return self._built_in.get(library) != target or not self.is_too_old(library)

    def is_too_old(self, module: str) -> bool:
        """Tell whether an imported library is older than its plugins support, and say so once."""
        package = module.partition(".")[0]
        if package not in self._oldest_releases or package not in sys.modules:
            return False
        if package not in self._too_old:
            from rewire._extension.releases import is_older, release_of

            name, oldest = self._oldest_releases[package]
            version = release_of(package, name) or ""
            self._too_old[package] = is_older(version, oldest)
            if self._too_old[package]:
                text = f"{name} {version} is too old for rewire's plugin, so some edits may not"
                self.notice("warning", f"{text} reach it; upgrade it to {oldest} or later")
        return self._too_old[package]

    def _load(
        self,
        target: str,
        *,
        root: str | None = None,
        doing: str = "as it was loaded",
        is_late: bool = False,
    ) -> None:
        """Activate the plugins of a target. `root` is given for one that the user has named."""
        from rewire._extension import discovery
        from rewire._extension.plugin import Plugin

        try:
            for cls in discovery.plugin_classes(target, root):
                if is_late and cls.activate is not Plugin.activate:
                    continue  # its patches have missed the start, and may hit code under edit
                if self.find(cls) is None:
                    self.add(cls())
        except (Exception, SystemExit) as error:
            if root is not None and isinstance(error, discovery.NoSuchPlugin):
                from rewire._model.settings import SettingsError

                raise SettingsError(str(error)) from None
            self.report(target, doing, error)

    def add(self, plugin: Plugin, *, first: bool = False) -> None:
        """Activate a plugin. If that raises, its patches are undone and it gets no more calls."""
        from rewire._extension.host import Host
        from rewire._extension.plugin import Plugin

        self._hosts[id(plugin)] = host = Host(self, plugin)
        self.active.insert(0 if first else len(self.active), plugin)
        try:
            plugin.activate(host)
        except BaseException:
            self._drop(plugin)
            raise
        if type(plugin).keep_plain is not Plugin.keep_plain:  # it costs the bytecode cache
            self._keeping_plain.append(plugin)
            self._keep_plain_if(self._keep_plain)

    def remove(self, plugin: Plugin) -> None:
        """Close a plugin and undo its patches."""
        self.call(plugin, plugin.close)
        self._drop(plugin)

    def _drop(self, plugin: Plugin) -> None:
        self.active = [each for each in self.active if each is not plugin]
        self.call(plugin, self._hosts.pop(id(plugin))._undo_patches)

    def find(self, cls: type[P]) -> P | None:
        """Return the active plugin of a class."""
        return next((plugin for plugin in self.active if type(plugin) is cls), None)

    def service(self, cls: type[P]) -> P:
        """Return a part of the interface that all plugins share. Its hooks run before theirs."""
        if (found := self.find(cls)) is None:
            self.add(found := cls(), first=True)
        return found

    def report(self, name: str, doing: str, error: BaseException) -> None:
        """Log a plugin's fault."""
        text = f"the plugin {name} raised {describe(error)} {doing}"
        self.notice("error", text, error=error)

    def call(self, plugin: Plugin, function: Callable[..., object], *args: object) -> Any:
        """Call a plugin's function. If it raises, log that and return None."""
        try:
            return function(*args)
        except (Exception, SystemExit) as error:
            where = getattr(function, "__name__", "a callback")
            self.report(type(plugin).__name__, f"in {where}", error)
            return None

    def _keep_plain(self, code: CodeType) -> bool:
        for plugin in list(self._keeping_plain):
            try:
                if plugin.keep_plain(code):
                    return True
            except (Exception, SystemExit) as error:
                self._keeping_plain = [each for each in self._keeping_plain if each is not plugin]
                self.report(type(plugin).__name__, "in keep_plain, and is not asked again", error)
        return False

    def participants(self) -> list[Participant]:
        """Return what runs the plugins' hooks in one batch."""
        from rewire._extension.participant import PluginHooks

        self._load_for_unseen_imports()
        return [PluginHooks(self)]

    def on_event(self, event: Event) -> None:
        """Tell the plugins the outcome of a batch."""
        from rewire._model.events import Reload

        if isinstance(event, Reload):
            for plugin in list(self.active):
                self.call(plugin, plugin.hear, event)

    def close(self) -> None:
        """Close all plugins, the newest first."""
        Plugins.current = None
        while self.active:
            self.remove(self.active[-1])


def on_meeting(library: ModuleType) -> str:
    """Say when a plugin failed that was given a library, and what follows from that."""
    return f"on meeting {library.__name__}, which will not follow edits in full"


def _installed_entry_points() -> list[tuple[bytes, str, str]]:
    """Return our entry points as group, name and target. `importlib.metadata` is far too slow."""
    found = []
    for folder in dict.fromkeys(sys.path):
        try:
            names = os.listdir(folder or ".")
        except (OSError, TypeError, ValueError):
            continue
        for name in sorted(name for name in names if name.endswith((".dist-info", ".egg-info"))):
            try:
                with open(os.path.join(folder, name, "entry_points.txt"), "rb", 0) as stream:
                    content = stream.read()
            except OSError:
                continue
            if b"[rewire.plugins" in content:
                found += _entry_points_in(content)
    return list(dict.fromkeys(found))


def _entry_points_in(content: bytes) -> list[tuple[bytes, str, str]]:
    found, group = [], b""
    for line in map(bytes.strip, content.splitlines()):
        if line.startswith(b"["):
            group = line
        elif b"=" in line and not line.startswith((b"#", b";")):
            name, _, target = "".join(line.decode(errors="replace").split()).partition("=")
            found.append((group, name, target.partition("[")[0]))
    return found
