"""Describes the tables of Flask's apps and blueprints."""

from __future__ import annotations

import copy
import inspect
from collections import defaultdict
from itertools import chain
from types import FunctionType

from rewire.extension import Registry

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence
    from typing import Any

    from rewire.extension import Edit

    Table = tuple[Any, ...]
    Item = tuple[Table, Any]


_HOOK_TABLES = (
    *("before_request_funcs", "after_request_funcs", "teardown_request_funcs"),
    *("template_context_processors", "url_value_preprocessors", "url_default_functions"),
)
_TEMPLATE_TABLES = ("filters", "tests", "globals")
_COPIED_BY_AS_VIEW = {"decorators", "init_every_request"}


class _ScaffoldTables(Registry):
    """Describes the hooks and error handlers, which apps and blueprints keep alike."""

    copies_children = True
    lists: tuple[str, ...]

    def tables(self, owner: Any) -> dict[Table, Sequence[Any]]:
        tables: dict[Table, Sequence[Any]] = {(n,): getattr(owner, n) for n in self.lists}
        for name in _HOOK_TABLES:
            tables |= {(name, key): hooks for key, hooks in getattr(owner, name).items() if hooks}
        for key, by_code in owner.error_handler_spec.copy().items():
            for code, handlers in by_code.copy().items():
                tables |= {("handler", key, code, error): (f,) for error, f in handlers.items()}
        return tables

    def fill(self, draft: Any, items: Sequence[Item]) -> None:
        vars(draft).update({name: [] for name in self.lists})
        vars(draft).update({name: defaultdict(list) for name in _HOOK_TABLES})
        draft.error_handler_spec = defaultdict(lambda: defaultdict(dict))
        for (name, *keys), value in items:
            if name in self.lists:
                getattr(draft, name).append(value)
            elif name in _HOOK_TABLES:
                getattr(draft, name)[keys[0]].append(value)
            elif name == "handler":
                draft.error_handler_spec[keys[0]][keys[1]][keys[2]] = value

    def is_outdated(self, edit: Edit, arguments: Sequence[Any], items: Sequence[Item]) -> bool:
        for view in arguments:
            cls = vars(view).get("view_class") if type(view) is FunctionType else None
            if cls and any(base is each for each in edit.classes for base in cls.__mro__):
                _update_class_based_view(edit, view, cls)
                return True
        return False

    def inherit(self, old: Any, new: Any) -> None:
        had_loader = "jinja_loader" in vars(new)
        super().inherit(old, new)
        if not had_loader:  # it is derived from an argument of the constructor
            vars(new).pop("jinja_loader", None)

    @property
    def attributes(self) -> tuple[str, ...]:
        return (*self.lists, *_HOOK_TABLES, "error_handler_spec")


class BlueprintTables(_ScaffoldTables):
    """Describes the calls that a blueprint keeps for the apps that register it."""

    installs_at_commit = False
    lists = ("deferred_functions", "_blueprints")

    def install(self, edit: Edit, owner: Any, draft: Any) -> None:
        for name in self.attributes:
            edit.on_rollback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, getattr(draft, name))


class AppTables(_ScaffoldTables):
    """Describes an app's rules, blueprints and template functions."""

    is_renewable = False  # too much of its state is set after the constructor
    lists = ("teardown_appcontext_funcs", "shell_context_processors")

    def tables(self, owner: Any) -> dict[Table, Sequence[Any]]:
        tables = super().tables(owner)
        tables["rules",] = list(chain.from_iterable(owner.url_map._rules_by_endpoint.values()))
        tables |= {("blueprint", name): (each,) for name, each in owner.blueprints.items()}
        if "jinja_env" not in vars(owner):
            return tables
        for name in _TEMPLATE_TABLES:
            entries = getattr(owner.jinja_env, name).items()
            tables |= {(name, key): (value,) for key, value in entries if _is_added(value)}
        return tables

    def draft(self, owner: Any, items: Sequence[Item]) -> Any:
        vars(owner)["jinja_env"] = owner.jinja_env  # or the draft would make its own
        draft = super().draft(owner, items)
        dropped = owner.url_map._rules_by_endpoint.keys() - draft.url_map._rules_by_endpoint.keys()
        draft.view_functions = {k: v for k, v in owner.view_functions.items() if k not in dropped}
        return draft

    def fill(self, draft: Any, items: Sequence[Item]) -> None:
        from jinja2 import defaults
        from werkzeug.routing import Map

        super().fill(draft, items)
        draft.blueprints = {}
        # Rules take long to compile, so they are not bound anew but only indexed.
        urls = draft.url_map = copy.copy(draft.url_map)
        urls._matcher = Map(merge_slashes=urls.merge_slashes)._matcher
        urls._rules_by_endpoint, urls._remap = {}, True
        environment = draft.jinja_env = copy.copy(draft.jinja_env)
        standard = (defaults.DEFAULT_FILTERS, defaults.DEFAULT_TESTS, defaults.DEFAULT_NAMESPACE)
        for name, default in zip(_TEMPLATE_TABLES, standard, strict=True):
            kept = {k: v for k, v in getattr(environment, name).items() if not _is_added(v)}
            setattr(environment, name, {**default, **kept})
        for (name, *keys), value in items:
            if name == "rules":
                urls._rules_by_endpoint.setdefault(value.endpoint, []).append(value)
                if not value.build_only:
                    urls._matcher.add(value)
            elif name == "blueprint":
                draft.blueprints[keys[0]] = value
            elif name in _TEMPLATE_TABLES:
                getattr(environment, name)[keys[0]] = value

    def install(self, edit: Edit, owner: Any, draft: Any) -> None:
        for name in (*self.attributes, "blueprints", "view_functions"):
            edit.store(owner, name, getattr(draft, name))
        draft.url_map.update()
        for name in ("_matcher", "_rules_by_endpoint"):
            edit.store(owner.url_map, name, getattr(draft.url_map, name))
        for rule in draft.url_map._rules:
            edit.store(rule, "map", owner.url_map)
        for name in _TEMPLATE_TABLES:
            edit.store(owner.jinja_env, name, getattr(draft.jinja_env, name))
        edit.on_commit(forget_templates, owner.jinja_env)

    def inherit(self, old: Any, new: Any) -> None:
        super().inherit(old, new)
        new.extensions = old.extensions | new.extensions
        new.url_map.converters = old.url_map.converters | new.url_map.converters
        for key, value in old.config.items():
            if key not in new.config or new.config[key] is new.default_config.get(key):
                new.config[key] = value


def _is_added(value: object) -> bool:
    """Tell whether a template function is the program's, and not one that all apps have."""
    return type(value) is FunctionType and not str(value.__module__).startswith(
        ("jinja2.", "flask.", "markupsafe")
    )


def forget_templates(environment: Any) -> None:
    if environment.cache is not None:
        environment.cache.clear()


def _will_have(edit: Edit, cls: type, name: str) -> bool:
    """Tell whether a class keeps a method. A deleted one stays in it until the commit."""
    found = (vars(base)[name] for base in cls.__mro__ if name in vars(base))
    return any(inspect.unwrap(method) not in edit.removed for method in found)


def _update_class_based_view(edit: Edit, view: Any, cls: Any) -> None:
    """Renew the HTTP methods that `MethodView` has listed and `as_view` has copied."""
    from flask import views

    for base in reversed(cls.__mro__):
        # Those that the source spells out are a list, which the core has updated.
        if issubclass(base, views.MethodView) and type(vars(base).get("methods", set())) is set:
            names = {
                name.upper() for name in views.http_method_funcs if _will_have(edit, base, name)
            }
            edit.settle(base)
            if names and names != base.methods:
                edit.on_rollback(setattr, base, "methods", base.methods)
                base.methods = names
    edit.on_rollback(setattr, view, "methods", view.methods)
    view.methods = cls.methods
    for module in edit.modules:
        bodies = (body for edited, body in module.class_bodies if edited in cls.__mro__)
        for statement in chain.from_iterable(bodies):
            if statement.status != "unchanged" and statement.binds & _COPIED_BY_AS_VIEW:
                reason = "the views that `as_view` has made do not follow it"
                statement.note(reason, "edit the statement that calls `as_view`")
