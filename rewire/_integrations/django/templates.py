"""Django keeps compiled templates for ever, and leaves it to its reloader to drop them."""

from __future__ import annotations

from weakref import WeakSet

from rewire._integrations.builtin import Builtin, require

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire._integrations.interface import Edit


class Templates(Builtin):
    def attach(self, library: Any) -> None:
        require(library.Loader(_NoEngine, []), "cache_key", "get_template_cache", "reset")
        self._loaders: WeakSet[Any] = WeakSet()
        self._missing = library.TemplateDoesNotExist
        self.wrap(library.Loader, "get_template", self._get_template)

    def _get_template(self, original: Any, loader: Any, name: str, skip: Any = None) -> Any:
        """Reading the file costs little beside compiling it, and cannot miss a save."""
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
        """A compiled template holds its filters and tags, and what its tags returned."""
        from rewire._integrations.statements import modules_of

        if any(".templatetags." in f".{each.module.name}" for each in modules_of(edit)):
            for loader in list(self._loaders):
                edit.on_commit(loader.reset)


class _NoEngine:
    get_template_loaders = list
