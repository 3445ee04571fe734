"""A plugin's part in one batch, fenced so that a fault in it harms nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from rewire._apply.batch import BatchUpdate
from rewire._apply.classes.adapters.base import ClassAdapter
from rewire._apply.journal.user_code import Raised
from rewire._integrations.builtin import Builtin
from rewire._integrations.interface import Edit, Plugin
from rewire._model.errors import Refusal

if TYPE_CHECKING:
    from rewire._integrations import Plugins


class PluginParticipant:
    def __init__(self, plugins: Plugins, plugin: Plugin) -> None:
        self._plugins = plugins
        self._plugin = plugin
        self._has_begun = False
        self.adapters: Sequence[ClassAdapter] = ()
        if isinstance(plugin, Builtin):
            self.adapters = plugins.call(plugin, plugin.class_kinds) or ()

    def begin(self, batch: BatchUpdate) -> None:
        self._has_begun = self._run(self._plugin.begin, batch)

    def finish(self, batch: BatchUpdate) -> None:
        if self._has_begun:
            self._run(self._plugin.finish, batch)

    def _run(self, hook: Callable[[Edit], None], batch: BatchUpdate) -> bool:
        try:
            with batch.transaction.savepoint():
                hook(Edit(batch, partial(self._plugins.call, self._plugin)))
        except (Refusal, Raised):
            raise
        except (Exception, SystemExit) as error:
            doing = f"in {hook.__name__}, and the edit goes on without it"
            self._plugins.report(type(self._plugin).__name__, doing, error)
            return False
        return True
