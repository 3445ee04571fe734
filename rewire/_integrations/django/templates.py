"""Drops Django's compiled templates when they are out of date, as its reloader would."""

from __future__ import annotations

from weakref import WeakSet

from rewire._integrations.libraries import require
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Edit, Host


class Templates(Plugin):
    """Checks each cached template against its file."""

    def activate(self, host: Host) -> None:
        from django.template.loaders import cached

        require(cached.Loader(_NoEngine, []), "cache_key", "get_template_cache", "reset")
        self._loaders: WeakSet[Any] = WeakSet()
        self._missing = cached.TemplateDoesNotExist
        host.wrap(cached.Loader, "get_template", self._get_template)

    def _get_template(self, original: Any, loader: Any, name: str, skip: Any = None) -> Any:
        """Drop a template whose file differs. Reading that costs little, and misses no save."""
        self._loaders.add(loader)
        key = loader.cache_key(name, skip)
        cached = loader.get_template_cache.get(key)
        if cached is not None and not self._is_current(loader, cached):
            loader.get_template_cache.pop(key, None)
        return original(loader, name, skip)

    def _is_current(self, loader: Any, cached: Any) -> bool:
        try:  # the cache also holds failures to find a template, which have no origin
            return hasattr(cached, "origin") and cached.source == loader.get_contents(cached.origin)
        except self._missing:
            return False

    def finish(self, edit: Edit) -> None:
        """Drop all templates after an edit of tags or filters, which compiled ones hold."""
        if any(".templatetags." in f".{each.name}" for each in edit.modules):
            for loader in list(self._loaders):
                edit.on_commit(loader.reset)


class _NoEngine:
    """Stands in for an engine, so that a loader can be inspected."""

    get_template_loaders = list
