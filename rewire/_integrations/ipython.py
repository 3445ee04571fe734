"""`%load_ext rewire`: edits land before each cell, and the names that cells imported follow."""

from __future__ import annotations

import ast
import os
import sys
from collections.abc import Callable
from typing import Any

from rewire._integrations import Plugins
from rewire._integrations.builtin import Builtin
from rewire._integrations.interface import Edit
from rewire._model.settings import Settings


def start(shell: Any, reload: Callable[[], object], stop_watching: Callable[[], None]) -> None:
    if plugins := Plugins.current:
        # Notebooks change folder and extend `sys.path`, so all that is not installed is watched.
        everywhere = Settings(default_folders=(os.path.abspath(os.sep),))
        plugins.watch_also(everywhere)
        plugins.shared(Shell).connect(shell, reload, stop_watching)


def stop() -> None:
    if plugins := Plugins.current:
        plugin = plugins.shared(Shell)
        plugins.active.remove(plugin)
        plugin.close()
        plugin.stop_watching()


class Shell(Builtin):
    def __init__(self, plugins: Plugins) -> None:
        super().__init__(plugins)
        self.stop_watching: Callable[[], None] = lambda: None
        self._handlers: dict[str, Callable[[Any], object]] = {}
        self._imported: dict[str, tuple[str, str]] = {}  # by a cell's name: module, name there
        self._starred: set[str] = set()

    def connect(
        self, shell: Any, reload: Callable[[], object], stop_watching: Callable[[], None]
    ) -> None:
        self.close()
        self._shell, self.stop_watching = shell, stop_watching
        self._handlers = {"pre_run_cell": lambda info: reload(), "post_run_cell": self._read_cell}
        for event, handler in self._handlers.items():
            shell.events.register(event, handler)

    def close(self) -> None:
        while self._handlers:
            self._shell.events.unregister(*self._handlers.popitem())

    def _read_cell(self, result: Any) -> None:
        text = result.info.raw_cell if result and result.info else ""
        try:
            tree = ast.parse(self._shell.transform_cell(text) if "import" in text else "")
        except (SyntaxError, ValueError):
            return
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module and not node.level:
                for alias in node.names:
                    if alias.name == "*":
                        self._starred.add(node.module)
                    else:
                        self._imported[alias.asname or alias.name] = node.module, alias.name

    def finish(self, edit: Edit) -> None:
        from rewire._integrations.statements import modules_of
        from rewire._model import raw

        names = self._shell.user_ns
        for module in modules_of(edit):
            source = module.module.name
            if raw.own_dict(sys.modules.get(source)) is not module.namespace:
                continue
            for name, old, new in module.rebound():
                aliases = [a for a, origin in self._imported.items() if origin == (source, name)]
                if source in self._starred and _is_exported(name, module.namespace):
                    aliases.append(name)
                for alias in aliases if new is not raw.MISSING else ():
                    if names.get(alias, raw.MISSING) is old:  # or a cell has bound it since
                        edit.on_commit(names.__setitem__, alias, new)


def _is_exported(name: str, namespace: dict[str, Any]) -> bool:
    listed = namespace.get("__all__")
    return not name.startswith("_") if listed is None else name in listed
