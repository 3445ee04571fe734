"""Follows edits of Flask's routes, blueprints, hooks, error handlers and templates."""

from __future__ import annotations

from rewire._integrations.flask.settings import Settings
from rewire._integrations.flask.tables import AppTables, BlueprintTables, forget_templates
from rewire._integrations.libraries import require
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Edit, Host


_HOOKS = (
    *("before_request", "after_request", "teardown_request", "context_processor"),
    *("url_value_preprocessor", "url_defaults", "teardown_appcontext", "shell_context_processor"),
    *("before_app_request", "after_app_request", "teardown_app_request"),
    *("app_context_processor", "app_url_value_preprocessor", "app_url_defaults"),
)
_SETUP = (
    *("add_url_rule", "register_blueprint", "register_error_handler", "record", "record_once"),
    *("add_template_filter", "add_template_test", "add_template_global"),
    *("add_app_template_filter", "add_app_template_test", "add_app_template_global"),
)


class FlaskPlugin(Plugin):
    """Records what is registered on apps and blueprints, and gates the apps' requests."""

    def activate(self, host: Host) -> None:
        from flask import Blueprint, Config, Flask, templating
        from werkzeug.routing import Map

        require(Map(), "_matcher", "_rules_by_endpoint", "_rules", "_remap")
        require(Flask, "_check_setup_finished")
        self._host, self._app_class, self._settings = host, Flask, Settings()
        for cls, registry in (Flask, AppTables()), (Blueprint, BlueprintTables()):
            host.record(cls, registry, _SETUP, decorators=_HOOKS)
            host.wrap(cls, "_check_setup_finished", self._check_setup_finished)
        host.vouch_for("flask.app", "flask.blueprints", "flask.sansio", "flask.views")
        host.wrap(Flask, "wsgi_app", host.request_gate().serve)
        host.wrap(Config, "from_object", self._settings.take)
        always = property(lambda environment: True, lambda environment, value: None)
        host.patch(templating.Environment, "auto_reload", always)

    def _check_setup_finished(self, original: Any, *args: Any) -> None:
        if not self._host.is_reloading:
            original(*args)

    def finish(self, edit: Edit) -> None:
        self._settings.follow(edit)
        # Jinja applies filters to constants as it compiles.
        changed = set(map(id, edit.changed))
        for app in self._host.owners(self._app_class):
            environment = vars(app).get("jinja_env")
            if environment and not changed.isdisjoint(map(id, environment.filters.values())):
                edit.on_commit(forget_templates, environment)
