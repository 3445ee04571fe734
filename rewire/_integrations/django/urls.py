"""Django's URL patterns, and the resolvers that remember them."""

from __future__ import annotations

import copy
import sys
from functools import wraps
from types import FunctionType

from rewire._integrations.builtin import Builtin, require
from rewire._integrations.web.door import Door
from rewire._loading import registry

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Any

    from rewire._integrations.interface import Edit
    from rewire._integrations.statements import ModuleEdit

_NAME = "urlpatterns"


class Requests(Builtin):
    def attach(self, library: Any) -> None:
        from asyncio import sleep

        door, original = self.plugins.shared(Door), library.BaseHandler.get_response_async

        @wraps(original)
        async def get_response_async(*args: Any) -> Any:
            return await door.serve_async(sleep, object(), original, *args)

        self.patch(library.BaseHandler, "get_response_async", get_response_async)
        self.wrap(library.BaseHandler, "get_response", door.serve)


class Urls(Builtin):
    def attach(self, library: Any) -> None:
        self._urls = library
        require(library.URLResolver("", []), "urlconf_name", "_reverse_dict", "_populated")
        self._admin_models: list[object] = []

    def begin(self, edit: Edit) -> None:
        from rewire._integrations.statements import modules_of, turned, wrappers_of

        self._admin_models = _admin_models()
        for module in modules_of(edit):
            if type(patterns := module.namespace.get(_NAME)) is list:
                module.transaction.journal.protect_contents(patterns)  # from a new `+=`
        # `login_required` and its like choose between a plain wrapper and an async one.
        for function in turned(edit):
            if any(map(_is_djangos, wrappers_of(edit, function))):
                edit.redecorate(function)

    def finish(self, edit: Edit) -> None:
        from rewire._integrations.statements import ModuleEdit, modules_of, turned

        visited = {module.module: module for module in modules_of(edit)}
        renamed = {
            id(module.namespace)
            for module in visited.values()
            if any(name == "app_name" for name, _, _ in module.rebound())
        }
        views = {*map(id, edit.classes), *map(id, turned(edit))}
        has_new_admin = self._admin_models != _admin_models()
        changed = False
        for loaded in registry.modules():
            patterns: Any = loaded.namespace.get(_NAME)
            module = visited.get(loaded)
            if type(patterns) not in (list, tuple):
                continue
            if (module and _is_outdated(module)) or any(
                self._has_copied(pattern, renamed, views, has_new_admin) for pattern in patterns
            ):
                _remake(module or ModuleEdit.unedited(edit, loaded))
            elif not (module and _is_touched(module)):
                continue
            self._check(edit, loaded)
            changed = True
        if changed:
            edit.on_commit(self._renew_resolvers)

    def _has_copied(self, pattern: Any, renamed: set[int], views: set[int], admin: bool) -> bool:
        """Whether it took a copy of something that has changed, as it was made."""
        if isinstance(pattern, self._urls.URLResolver):
            included = pattern.urlconf_name
            if type(included) in (list, tuple):
                return (admin and pattern.app_name == "admin") or any(
                    self._has_copied(each, renamed, views, admin) for each in included
                )
            return id(getattr(included, "__dict__", None)) in renamed
        callback = getattr(pattern, "callback", None)
        cls: Any = vars(callback).get("view_class") if type(callback) is FunctionType else None
        return bool(views and cls) and any(
            id(part) in views for base in cls.__mro__ for part in (base, *vars(base).values())
        )

    def _check(self, edit: Edit, module: registry.LoadedModule) -> None:
        """One bad pattern would break `reverse` for the whole site."""
        from rewire._integrations.statements import blaming
        from rewire._model.events import Statement

        with blaming(edit, Statement(module.filename, 0, _NAME)):
            for each in module.namespace[_NAME]:
                if not isinstance(each, self._urls.URLPattern | self._urls.URLResolver):
                    raise TypeError(f"{_NAME} holds {each!r}, which is not a URL pattern")
                each.pattern.regex  # noqa: B018 (reading it compiles it)

    def _renew_resolvers(self) -> None:
        """Resolvers are replaced and not emptied, since a request may be using them."""
        for patterns in _all_lists():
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


def _all_lists() -> Iterator[Any]:
    """The root's too, which may be in a module that is not watched."""
    from django.conf import settings

    root = getattr(settings, "ROOT_URLCONF", None) if settings.configured else None
    root = sys.modules.get(root) if isinstance(root, str) else root
    lists = [module.namespace.get(_NAME) for module in registry.modules()]
    return (each for each in [*lists, getattr(root, _NAME, None)] if type(each) in (list, tuple))


def _remake(module: ModuleEdit) -> None:
    from rewire._model import raw

    # A router of Django REST framework keeps the list that it has made, and `+=` may have added.
    for step in module.makers_of(_NAME, module.body.new):
        for path in (path for path in step.uses.reads if path[1:] and path[-1] == "urls"):
            attributes = raw.own_dict(module.value_of(path[:-1]))
            if "_urls" in attributes and "registry" in attributes:
                module.transaction.journal.protect_item(attributes, "_urls")
                del attributes["_urls"]
    module.remake_list(_NAME)


def _is_touched(module: ModuleEdit) -> bool:
    is_rebound = any(name == _NAME for name, _, _ in module.rebound())
    return is_rebound or any(map(module.has_run, module.makers_of(_NAME, module.body.new)))


def _is_outdated(module: ModuleEdit) -> bool:
    """Also when a statement has added to something that it reads, as `router.register` does."""
    makers = module.makers_of(_NAME, module.body.new)
    read = {name for step in makers if not module.has_run(step) for name in step.uses.read_names}
    filled = {n for step in module.body.new if module.has_run(step) for n in step.uses.filled_names}
    return module.is_outdated(_NAME) or bool(read & filled)


def _admin_models() -> list[object]:
    sites = getattr(sys.modules.get("django.contrib.admin.sites"), "all_sites", ())
    return [admin for site in sites for admin in getattr(site, "_registry", {}).values()]


def _is_djangos(wrapper: object) -> bool:
    return type(wrapper) is FunctionType and wrapper.__globals__["__name__"].startswith("django.")
