"""Implements `%load_ext rewire` for IPython and Jupyter."""

from __future__ import annotations

import ast
import sys
from collections.abc import Callable
from typing import Any

from rewire.extension import MISSING, Edit, Host, Plugin, raw_attributes


class IPythonPlugin(Plugin):
    """Applies saves before each cell, and renews the names that cells have imported."""

    def __init__(
        self, shell: Any, reload: Callable[[], object], stop_watching: Callable[[], None]
    ) -> None:
        self.stop_watching = stop_watching
        self._shell = shell
        self._handlers: dict[str, Callable[[Any], object]] = {
            "pre_run_cell": lambda info: reload(),
            "post_run_cell": self._read_cell,
        }
        self._imported: dict[str, tuple[str, str]] = {}  # by a cell's name: module, name there
        self._starred: set[str] = set()

    def activate(self, host: Host) -> None:
        for text in self._shell.history_manager.input_hist_parsed:  # the cells so far
            self._read_imports(text)
        for event, handler in self._handlers.items():
            self._shell.events.register(event, handler)

    def close(self) -> None:
        while self._handlers:
            self._shell.events.unregister(*self._handlers.popitem())

    def _read_cell(self, result: Any) -> None:
        self._read_imports(result.info.raw_cell if result and result.info else "")

    def _read_imports(self, text: str) -> None:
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
        names = self._shell.user_ns
        for module in edit.modules:
            source = module.name
            if raw_attributes(sys.modules.get(source)) is not module.namespace:
                continue
            for name, (old, new) in module.rebound.items():
                aliases = [a for a, origin in self._imported.items() if origin == (source, name)]
                if source in self._starred and _is_exported(name, module.namespace):
                    aliases.append(name)
                for alias in aliases:
                    # A name that a cell has bound since stays as it is.
                    if new is not MISSING and names.get(alias, MISSING) is old:
                        edit.on_commit(names.__setitem__, alias, new)


def _is_exported(name: str, namespace: dict[str, Any]) -> bool:
    listed = namespace.get("__all__")
    return not name.startswith("_") if listed is None else name in listed
