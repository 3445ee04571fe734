"""Imports the modules of tasks that a worker would find if it started now."""

from __future__ import annotations

import os
import sys
from functools import partial

import rewire
from rewire._integrations.libraries import loaded
from rewire.extension import is_watched

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from rewire.extension import Edit, Host


class Discovery:
    """Follows `include`, `imports` and `autodiscover_tasks` once a worker has acted on them."""

    def __init__(self, host: Host, on_new_tasks: Callable[[], None]) -> None:
        from celery.app.base import Celery

        self._host = host
        self._on_new_tasks = on_new_tasks
        self._listed: set[str] | None = None
        """What the settings list, from the time that a worker or beat has imported that."""
        self._overwritten: tuple[object, dict[str, Any]] | None = None
        self._awaited: set[str] = set()
        host.wrap(Celery, "autodiscover_tasks", self._autodiscover_tasks)
        host.when_imported("celery.loaders.base", self._patch_loaders)
        host.when_imported("celery.worker.worker", self._patch_workers)

    def _patch_workers(self, module: Any) -> None:
        self._host.wrap(module.WorkController, "setup_includes", self._setup_includes)

    def _patch_loaders(self, module: Any) -> None:
        self._host.wrap(module.BaseLoader, "import_default_modules", self._import_default_modules)
        self._host.wrap(module, "find_related_module", self._find_related_module)

    def _import_default_modules(self, original: Any, loader: Any) -> Any:
        imported = original(loader)
        if self._listed is None:
            self._listed = set(loader.default_modules) - set(loader.builtin_modules)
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
        is_too_late_to_wait = self._listed is not None and self._host.is_reloading
        return original(app, packages, related_name, force or is_too_late_to_wait)

    def _setup_includes(self, original: Any, worker: Any, /, *args: Any, **kwargs: Any) -> None:
        """A worker stores its own list over `include`, which would hide each edit of that."""
        conf = worker.app.conf
        hidden = dict(conf.changes)
        original(worker, *args, **kwargs)
        self._overwritten = conf.include, hidden

    def _include_of(self, conf: Any) -> Any:
        if self._overwritten is None or conf.include is not self._overwritten[0]:
            return conf.include
        layers = (self._overwritten[1], *conf.maps[1:])
        keys = conf._to_keys("include")
        return next((layer[key] for layer in layers for key in keys if key in layer), ())

    def _listed_modules(self, edit: Edit, app: Any) -> list[str]:
        from rewire._integrations.celery.settings import coming_from_django

        coming = coming_from_django(edit, app)
        imports = coming.get("imports", app.conf.imports)
        include = coming.get("include", self._include_of(app.conf))
        lists = ([each] if type(each) is str else each or () for each in (imports, include))
        return [name for each in lists for name in each]

    def import_new_modules(self, edit: Edit, apps: list[Any]) -> None:
        if self._listed is None:
            return
        for app in apps:
            with edit.blame():
                for name in self._listed_modules(edit, app):
                    if name not in sys.modules:
                        app.loader.import_task_module(name)

    def name_dropped_modules(self, edit: Edit, apps: list[Any]) -> None:
        from rewire._integrations.celery.settings import statement_that_sets

        if self._listed is None:
            return
        listed = {name for app in apps for name in self._listed_modules(edit, app)}
        for name in sorted(self._listed - listed):
            if statement := statement_that_sets(edit, "include"):
                reason = f"`{name}` is no longer listed, but the worker keeps its tasks"
                statement.note(
                    reason, "restart the program to be rid of them", code="celery-setting"
                )
        edit.store(self, "_listed", listed)

    def _find_related_module(self, original: Any, package: str, related_name: str) -> Any:
        """Look for a package's tasks, and if it has none, wait for their file to appear."""
        found = original(package, related_name)
        name = f"{package}.{related_name}"
        is_own = is_watched(sys.modules.get(package)) or not loaded(package, "__file__")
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
