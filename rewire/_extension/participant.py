"""Runs the plugins' hooks in a batch, fenced so that a fault in one harms nothing."""

from __future__ import annotations

from _thread import get_ident
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from rewire._apply.batch import BatchUpdate
from rewire._apply.classes.adapters.base import ClassAdapter
from rewire._apply.journal.user_code import Raised
from rewire._extension.edit import Edit
from rewire._extension.plugin import Plugin
from rewire._model.errors import Refusal

if TYPE_CHECKING:
    from rewire._extension import Plugins


class PluginHooks:
    """Takes part in one batch on behalf of all plugins."""

    def __init__(self, plugins: Plugins) -> None:
        self._plugins = plugins
        self._begun: list[Plugin] = []
        self._adapters: dict[int, list[ClassAdapter]] = {}
        self._refilled_lists: list[object] = []

    @property
    def adapters(self) -> list[ClassAdapter]:
        """The plugins' adapters. A statement that imports a library may add to them."""
        for plugin in list(self._plugins.active):
            if id(plugin) not in self._adapters:
                self._adapters[id(plugin)] = self._adapters_of(plugin)
        return [adapter for each in self._adapters.values() for adapter in each]

    def join(self, batch: BatchUpdate) -> None:
        self._batch = batch
        self._plugins.batches[get_ident()] = batch
        batch.transaction.journal.at_end(self._release)

    def begin(self, batch: BatchUpdate) -> None:
        self._begun = [each for each in list(self._plugins.active) if self._run(each, each.begin)]

    def finish(self, batch: BatchUpdate) -> None:
        if finishing := [each for each in self._begun if _overrides(each, "finish")]:
            _show_new_docstrings(batch)
        for plugin in finishing:
            self._run(plugin, plugin.finish)

    def _release(self) -> None:
        """Let go of the batch, which holds this object in turn, and all the old code."""
        del self._plugins.batches[get_ident()], self._batch
        self._adapters.clear()

    def _edit_for(self, plugin: Plugin) -> Edit:
        return Edit(self._batch, partial(self._plugins.call, plugin), self._refilled_lists)

    def _adapters_of(self, plugin: Plugin) -> list[ClassAdapter]:
        def class_adapters() -> list[ClassAdapter]:
            from rewire._extension.class_bridge import bridge

            return [bridge(each, self._edit_for(plugin)) for each in plugin.class_adapters()]

        if not _overrides(plugin, "class_adapters"):
            return []
        return self._plugins.call(plugin, class_adapters) or []

    def _run(self, plugin: Plugin, hook: Callable[[Edit], None]) -> bool:
        """Call a hook, and tell whether it went well."""
        try:
            with self._batch.transaction.savepoint():
                hook(self._edit_for(plugin))
        except (Refusal, Raised):
            raise
        except (Exception, SystemExit) as error:
            doing = f"in {hook.__name__}, and the edit goes on without it"
            self._plugins.report(type(plugin).__name__, doing, error)
            return False
        return True


def _overrides(plugin: Plugin, hook: str) -> bool:
    return getattr(getattr(plugin, hook), "__func__", None) is not getattr(Plugin, hook)


def _show_new_docstrings(batch: BatchUpdate) -> None:
    """Set them ahead of the commit, which is too late for what a plugin derives from them."""
    journal = batch.transaction.journal
    for update in batch.updates.values():
        for diff in update.plan.members.values():
            if diff.old and diff.new and diff.edited and diff.old.docstring != diff.new.docstring:
                for function in update.swap.functions(diff):
                    if function.__doc__ == diff.old.docstring:
                        journal.set_attribute(function, "__doc__", diff.new.docstring)
