"""Finds the settings that a batch changes, applies those that can follow, and names the rest."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from celery.app.defaults import DEFAULTS
from celery.app.task import Task

from rewire._integrations.celery.comparable import comparable
from rewire._integrations.celery.declarations import declaration_of
from rewire._integrations.celery.tasks import rebuild
from rewire._integrations.libraries import loaded
from rewire.extension import MISSING, raw_attributes

if TYPE_CHECKING:
    from rewire._integrations.celery.beat import Beat
    from rewire._integrations.celery.declarations import Declarations
    from rewire._integrations.celery.serving import Serving
    from rewire.extension import Edit, Statement

_COPIED_INTO_TASKS = {"task_annotations", *(setting for _, setting in Task.from_config)}
_FOLLOWING = {
    *("task_always_eager", "task_eager_propagates"),  # read at each call
    *("task_routes", "beat_schedule", "imports", "include"),
}


class SettingsUpdate:
    """Holds the settings of the configured apps from before a batch."""

    def __init__(self, apps: list[Any]) -> None:
        self._before = {app: _comparable_settings(app, {}) for app in apps if app.configured}
        self._changed: dict[Any, set[str]] = {}

    def compare(self, edit: Edit, declarations: Declarations, serving: Serving, beat: Beat) -> None:
        for old, before in self._before.items():
            app = declarations.successors.get(old, old)
            with edit.blame():
                now = _comparable_settings(app, coming_from_django(edit, app))
            changed = self._changed[app] = {key for key in now if now[key] != before[key]}
            if all(map(declaration_of, _own_tasks(app))):
                changed = changed - _COPIED_INTO_TASKS
            readers = {"worker": serving.serves(old), "beat": beat.serves(old)}
            if any(readers.values()) or "amqp" in vars(old):
                stale = [k for k in changed - _FOLLOWING if readers.get(k.partition("_")[0], True)]
                for key in sorted(stale):
                    if statement := statement_that_sets(edit, key):
                        reason = f"stale: Celery has read the old `{key}`, and goes on using it"
                        statement.note(reason, code="celery-setting")

    def apply(self, declarations: Declarations) -> bool:
        """Renew what was derived from the changed settings. Return whether tasks were."""
        has_rebuilt = False
        for app, changed in self._changed.items():
            if "task_routes" in changed and "amqp" in vars(app):
                app.amqp.flush_routes()
                app.amqp.router = app.amqp.Router()
            if changed & _COPIED_INTO_TASKS:
                vars(app).pop("annotations", None)
                for task in list(app._tasks.values()):
                    if declaration := declaration_of(task):
                        rebuild(app, task, declaration, setattr)
                        has_rebuilt = True
        return has_rebuilt


def _own_tasks(app: Any) -> list[Any]:
    return [
        task for task in list(app._tasks.values()) if type(task).__module__ != "celery.app.builtins"
    ]


def _comparable_settings(app: Any, coming: dict[str, Any]) -> dict[str, object]:
    conf = app.conf
    return {key: comparable(coming[key] if key in coming else conf.get(key)) for key in DEFAULTS}


def coming_from_django(edit: Edit, app: Any) -> dict[str, Any]:
    """Return the new values in Django's settings module, which Django gets only at the switch."""
    settings = loaded("django.conf", "settings")
    name = getattr(settings, "configured", False) and settings.SETTINGS_MODULE
    if not name or raw_attributes(app.loader.conf).get("obj") is not settings:
        return {}
    coming = {}
    for module in edit.modules:
        if module.name == name:
            for key in DEFAULTS:
                for setting in module.rebound.keys() & app.conf._to_keys(key):
                    value = module.value(setting)
                    coming[key] = DEFAULTS[key] if value is MISSING else value
    return coming


def statement_that_sets(edit: Edit, key: str) -> Statement | None:
    """Choose the line for a note: of those that the batch has touched, one with the key in it."""
    statements = [each for module in edit.modules for each in module.statements]
    touched = [each for each in statements if each.has_run or each.status != "unchanged"]
    naming = [each for each in (*touched, *statements) if key in each.text.lower()]
    return next(iter(naming or touched[-1:] or statements), None)
