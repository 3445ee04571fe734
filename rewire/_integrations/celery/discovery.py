"""Imports the modules of tasks that a worker would find if it started now."""

from __future__ import annotations

import os
import sys
from functools import partial

import rewire
from rewire._integrations.libraries import is_watched, loaded

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from rewire._integrations.celery.settings import SettingsUpdate
    from rewire.extension import Edit, Host


class Discovery:
    """Follows `include`, `imports` and `autodiscover_tasks` once a worker has acted on them."""

    def __init__(self, host: Host, on_new_tasks: Callable[[], None]) -> None:
        from celery.app.base import Celery

        self._host = host
        self._on_new_tasks = on_new_tasks
        self._listed: dict[Any, set[str]] = {}  # by the loader that has imported them
        self._awaited: set[str] = set()
        host.wrap(Celery, "autodiscover_tasks", self._autodiscover_tasks)
        host.when_imported("celery.loaders.base", self._patch_loaders)

    def _patch_loaders(self, module: Any) -> None:
        self._host.wrap(module.BaseLoader, "import_default_modules", self._import_default_modules)
        self._host.wrap(module, "find_related_module", self._find_related_module)

    def _import_default_modules(self, original: Any, loader: Any) -> Any:
        imported = original(loader)
        self._listed.setdefault(loader, set(loader.default_modules) - set(loader.builtin_modules))
        return imported

    def _autodiscover_tasks(
        self,
        original: Any,
        app: Any,
        /,
        packages: Any = None,
        related_name: str = "tasks",
        force: bool = False,
    ) -> Any:
        is_too_late_to_wait = bool(self._listed) and self._host.is_reloading
        return original(app, packages, related_name, force or is_too_late_to_wait)

    def import_new_modules(self, edit: Edit, apps: list[Any], settings: SettingsUpdate) -> None:
        if not self._listed:
            return
        for app in apps:
            if app.configured or not app.finalized:
                with edit.blame():
                    for name in settings.task_modules(edit, app):
                        if name not in sys.modules:
                            app.loader.import_task_module(name)

    def _find_related_module(self, original: Any, package: str, related_name: str) -> Any:
        """Look for a package's tasks, and if it has none, wait for their file to appear."""
        found = original(package, related_name)
        name = f"{package}.{related_name}"
        is_own = is_watched(package) or not loaded(package, "__file__")
        if found is None and related_name and is_own and name not in self._awaited:
            self._awaited.add(name)
            search = partial(self._import_if_new, name, partial(original, package, related_name))
            for folder in loaded(package, "__path__") or ():
                stem = os.path.join(folder.replace("[", "[[]"), related_name)
                rewire.on_change(stem + ".py", search)
                rewire.on_change(os.path.join(stem, "__init__.py"), search)
        return found

    def _import_if_new(self, name: str, search: Callable[[], object], file: str) -> None:
        from importlib import invalidate_caches

        if name in sys.modules:
            return
        invalidate_caches()
        try:
            found = search()
        except Exception as error:
            self._host.log(f"Celery cannot import {name} until it is fixed: {error!r}", "error")
            return
        if found:
            self._on_new_tasks()
            self._host.log(f"Celery has found the tasks in {name}")
