"""Follows edits of Django's URL patterns, and renews the resolvers that remember them."""

from __future__ import annotations

import copy
import sys
from functools import wraps
from types import FunctionType

from rewire._integrations.django.converters import renew_routes
from rewire._integrations.libraries import derives_from, loaded, require
from rewire.extension import Plugin, raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from rewire.extension import Edit, Host, ModuleEdit


_NAME = "urlpatterns"
# Django reads what these are given at each request, unless it is in the URL patterns.
_FOLLOWED = (
    *("django.urls.conf", "django.urls.resolvers", "django.urls.base"),
    *("django.conf.urls", "django.views", "django.http", "django.forms"),
    *("django.db.models", "django.db.transaction", "django.dispatch", "django.contrib.admin"),
    *("django.contrib.auth.decorators", "django.contrib.auth.mixins", "django.core.validators"),
    *("django.core.exceptions", "django.utils.decorators", "django.utils.functional"),
    *("django.utils.translation", "rest_framework"),
)


class Requests(Plugin):
    """Sends Django's requests through the request gate."""

    def activate(self, host: Host) -> None:
        from asyncio import sleep

        from django.core.handlers.base import BaseHandler

        gate, original = host.request_gate(), BaseHandler.get_response_async

        @wraps(original)
        async def get_response_async(*args: Any) -> Any:
            return await gate.serve_async(lambda leave: original(*args), sleep)

        host.patch(BaseHandler, "get_response_async", get_response_async)
        host.wrap(BaseHandler, "get_response", gate.serve)


class Urls(Plugin):
    """Refills the lists of patterns that an edit has left out of date."""

    def activate(self, host: Host) -> None:
        from django import urls

        self._urls = urls
        require(urls.URLResolver("", []), "urlconf_name", "_reverse_dict", "_populated")
        self._admin_models: list[object] = []
        self._registries: dict[int, list[Any]] = {}  # of each router, by its id
        host.vouch_for(*_FOLLOWED)

    def begin(self, edit: Edit) -> None:
        self._admin_models = _admin_models()
        modules = () if edit.only_bodies else (*edit.modules, *edit.other_modules)
        routers = (router for module in modules for router in _routers(module.namespace))
        self._registries = {id(router): list(router.registry) for router in routers}
        for module in edit.modules:
            if type(patterns := module.namespace.get(_NAME)) is list:
                edit.protect(patterns)  # from a new `+=`
        # `login_required` and its like choose between a plain wrapper and an async one.
        for function in edit.changed_in("async"):
            if any(map(_is_djangos, edit.wrappers(function))):
                edit.redecorate(function)

    def finish(self, edit: Edit) -> None:
        edited, others = edit.modules, edit.other_modules
        renamed = {id(module.namespace) for module in edited if "app_name" in module.rebound}
        views = {*map(id, edit.classes), *map(id, edit.changed_in("async"))}
        has_new_admin = self._admin_models != _admin_models()
        changed = False
        for module in (*edited, *others):
            patterns: Any = module.namespace.get(_NAME)
            if type(patterns) not in (list, tuple):
                continue
            routers = _routers(module.namespace)
            has_other_routes = any(self._has_other_routes(each, views) for each in routers)
            if (
                has_other_routes
                or (module in edited and _is_outdated(module))
                or any(
                    self._has_copied(pattern, renamed, views, has_new_admin) for pattern in patterns
                )
            ):
                _refill(edit, module)
            elif not (module in edited and _is_touched(module)):
                continue
            self._check(edit, module)
            changed = True
        namespaces = [each.namespace for each in (*edited, *others)]
        if edit.classes:
            changed |= renew_routes(edit, _all_lists(namespaces))
        if changed:
            edit.on_commit(self._renew_resolvers, namespaces)

    def _has_other_routes(self, router: Any, views: set[int]) -> bool:
        before = self._registries.get(id(router), router.registry)
        return before != router.registry or any(id(entry[1]) in views for entry in before)

    def _has_copied(self, pattern: Any, renamed: set[int], views: set[int], admin: bool) -> bool:
        """Tell whether a pattern, as it was made, took a copy of something that has changed."""
        if isinstance(pattern, self._urls.URLResolver):
            included = pattern.urlconf_name
            if type(included) in (list, tuple):
                return (admin and pattern.app_name == "admin") or any(
                    self._has_copied(each, renamed, views, admin) for each in included
                )
            return id(getattr(included, "__dict__", None)) in renamed
        callback = getattr(pattern, "callback", None)
        cls: Any = None
        if type(callback) is FunctionType:  # the second is a view set of Django REST framework
            cls = vars(callback).get("view_class") or vars(callback).get("cls")
        return bool(views and cls) and any(
            id(part) in views for base in cls.__mro__ for part in (base, *vars(base).values())
        )

    def _check(self, edit: Edit, module: ModuleEdit) -> None:
        """Reject a bad pattern, since one would break `reverse` for the whole site."""
        with edit.blame(next(reversed(module.makers(_NAME)), None)):
            for each in module.namespace[_NAME]:
                if not isinstance(each, self._urls.URLPattern | self._urls.URLResolver):
                    raise TypeError(f"{_NAME} holds {each!r}, which is not a URL pattern")
                each.pattern.regex  # noqa: B018 (reading it compiles it)

    def _renew_resolvers(self, namespaces: list[dict[str, Any]]) -> None:
        """Replace the resolvers. Emptying them would disturb a request that is using one."""
        for patterns in _all_lists(namespaces):
            self._renew_in(patterns, set())
        self._urls.clear_url_caches()

    def _renew_in(self, patterns: Any, seen: set[int]) -> None:
        if id(patterns) in seen:
            return
        seen.add(id(patterns))
        for index, resolver in enumerate(patterns):
            if not isinstance(resolver, self._urls.URLResolver):
                continue
            included = resolver.urlconf_name
            inner = getattr(included, _NAME, included)
            if type(inner) in (list, tuple):
                self._renew_in(inner, seen)
            fresh = copy.copy(resolver)
            blank = vars(self._urls.URLResolver(resolver.pattern, included))
            vars(fresh).update({name: value for name, value in blank.items() if name[0] == "_"})
            vars(fresh).pop("url_patterns", None)
            if type(patterns) is list:
                patterns[index] = fresh
            else:
                resolver.__dict__ = vars(fresh)


def _all_lists(namespaces: list[dict[str, Any]]) -> Iterator[Any]:
    """Yield the lists of patterns, with the root's even if its module is not watched."""
    from django.conf import settings

    root = getattr(settings, "ROOT_URLCONF", None) if settings.configured else None
    root = sys.modules.get(root) if isinstance(root, str) else root
    lists = [namespace.get(_NAME) for namespace in namespaces]
    return (each for each in [*lists, getattr(root, _NAME, None)] if type(each) in (list, tuple))


def _refill(edit: Edit, module: ModuleEdit) -> None:
    # A router of Django REST framework keeps the list that it has made, and `+=` may have added.
    for dotted in {name for statement in module.makers(_NAME) for name in statement.reads}:
        *path, last = dotted.split(".")
        attributes: Any = module.namespace
        for name in path:
            attributes = raw_attributes(attributes.get(name))
        if path and last == "urls" and "_urls" in attributes and "registry" in attributes:
            edit.protect(attributes)
            del attributes["_urls"]
    module.refill(_NAME)


def _routers(namespace: dict[str, Any]) -> list[Any]:
    """Return the routers of Django REST framework, which choose routes by a view set's methods."""
    base = loaded("rest_framework.routers", "BaseRouter")
    return [value for value in namespace.values() if base and derives_from(type(value), base)]


def _is_touched(module: ModuleEdit) -> bool:
    return _NAME in module.rebound or any(each.has_run for each in module.makers(_NAME))


def _is_outdated(module: ModuleEdit) -> bool:
    """Tell whether the patterns are stale, or what they read was added to, as by `register`."""
    waiting = [each for each in module.makers(_NAME) if not each.has_run]
    read = {name.partition(".")[0] for each in waiting for name in each.reads}
    filled = {name for each in module.statements if each.has_run for name in each.fills}
    return module.is_outdated(_NAME) or bool(read & filled)


def _admin_models() -> list[object]:
    sites = getattr(sys.modules.get("django.contrib.admin.sites"), "all_sites", ())
    return [admin for site in sites for admin in getattr(site, "_registry", {}).values()]


def _is_djangos(wrapper: object) -> bool:
    return type(wrapper) is FunctionType and wrapper.__globals__["__name__"].startswith("django.")
