"""Notices the source files that are run without rewire's finder having been asked."""

from __future__ import annotations

import _frozen_importlib
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any, NoReturn


class OtherLoaders:
    """Calls back before a module runs, and before `runpy.run_path` runs a file."""

    def __init__(
        self, on_module: Callable[[ModuleSpec, ModuleType], None], on_script: Callable[[str], None]
    ) -> None:
        self._on_module = on_module
        self._on_script = on_script
        self._is_installed = False
        self._usual: Any = None

    def install(self) -> None:
        # Every module that is made from a spec passes this, and it has returned before that runs.
        self._usual = getattr(_frozen_importlib, "_init_module_attrs", None)
        if self._usual:
            vars(_frozen_importlib)["_init_module_attrs"] = self._init_module_attrs
        sys.path_hooks.insert(0, self._path_hook)
        self._is_installed = True

    def uninstall(self) -> None:
        self._is_installed = False
        if vars(_frozen_importlib).get("_init_module_attrs") == self._init_module_attrs:
            vars(_frozen_importlib)["_init_module_attrs"] = self._usual
        if self._path_hook in sys.path_hooks:
            sys.path_hooks.remove(self._path_hook)

    def _init_module_attrs(self, spec: ModuleSpec, module: ModuleType, **options: Any) -> Any:
        if self._is_installed:
            self._on_module(spec, module)
        return self._usual(spec, module, **options)

    def _path_hook(self, path: str) -> NoReturn:
        """Hear of a script, since `run_path` first asks whether it is an archive or a folder."""
        if type(path) is str and path.endswith(".py"):
            self._on_script(path)
        raise ImportError("rewire's path hook only listens")
