"""Makes Celery's tasks, routes and schedule follow edits, in workers, in beat and in senders."""

from __future__ import annotations

from rewire._integrations.celery.beat import Beat
from rewire._integrations.celery.declarations import Declarations
from rewire._integrations.celery.discovery import Discovery
from rewire._integrations.celery.serving import Serving
from rewire._integrations.celery.startup_signals import StartupSignals
from rewire._integrations.libraries import require
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire._integrations.celery.settings import SettingsUpdate
    from rewire.extension import Edit, Host


class CeleryPlugin(Plugin):
    """Connects the parts, and takes them through each batch."""

    def activate(self, host: Host) -> None:
        from celery.app.base import Celery

        require(Celery, "_task_from_fun", "_sig_to_periodic_task_entry")
        self._declarations = Declarations(host, before_tables=self._before_tables)
        self._serving = Serving(host)
        self._beat = Beat(host)
        self._discovery = Discovery(host, on_new_tasks=self._serving.refresh)
        self._signals = StartupSignals(host)
        self._settings: SettingsUpdate | None = None

    def begin(self, edit: Edit) -> None:
        from rewire._integrations.celery.settings import SettingsUpdate

        self._declarations.begin(edit)
        apps = self._declarations.apps()
        self._signals.begin(apps)
        self._settings = SettingsUpdate(apps)

    def _before_tables(self, edit: Edit) -> None:
        self._discovery.import_new_modules(edit, self._declarations.apps())

    def finish(self, edit: Edit) -> None:
        from rewire._integrations.celery.tasks import TaskUpdate

        declarations, settings = self._declarations, self._settings
        assert settings
        tasks = TaskUpdate(edit, declarations)
        tasks.run()
        settings.compare(edit, declarations, self._serving, self._beat)
        self._discovery.name_dropped_modules(edit, declarations.apps())
        self._signals.name_spent_receivers(edit, declarations.scheduling_functions())
        if tasks.has_changed_any or edit.classes or not edit.only_bodies:
            edit.on_commit(self._serving.refresh)

    def hear(self, reload: Any) -> None:
        settings, self._settings = self._settings, None
        self._declarations.end()
        if settings and reload.landed:
            # Only now, since the settings may be Django's, which change after the switch.
            if settings.apply(self._declarations):
                self._serving.refresh()
            self._beat.look_again()
