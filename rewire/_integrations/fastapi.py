"""Renews what FastAPI derives from signatures and models: routes and the OpenAPI schema."""

from __future__ import annotations

import inspect
import sys
import typing

from rewire._integrations.libraries import derives_from, unwrapped
from rewire._integrations.starlette import AppTables, RouterTables
from rewire.extension import Plugin, raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence
    from typing import Any

    from rewire.extension import Edit, Host


# Their caches say whether a callable is async or a generator, and which fields a model has.
_CACHING_MODULES = ("fastapi.dependencies.models", "fastapi._compat", "fastapi._compat.v2")
_PARAMETERS = ("path_params", "query_params", "header_params", "cookie_params", "body_params")


class FastAPIPlugin(Plugin):
    """Records what is registered on FastAPI's routers, and renews the OpenAPI schema."""

    def activate(self, host: Host) -> None:
        from fastapi.applications import FastAPI
        from fastapi.routing import APIRouter

        self._host, self._app_class, self._router_class = host, FastAPI, APIRouter
        self._routers = APIRouterTables()
        # Newer releases look into an included router as requests come, older ones copy it.
        self._routers.copies_children = not hasattr(APIRouter, "_get_routes_version")
        names = ("add_api_route", "add_api_websocket_route", "include_router")
        host.vouch_for("fastapi", "pydantic")
        host.record(APIRouter, self._routers, names)
        host.record(FastAPI, AppTables())  # its constructor does not call Starlette's

    def finish(self, edit: Edit) -> None:
        routers = self._routers
        if routers.reshaped:  # dependencies that were given to `include_router` are analysed late
            for router in self._host.owners(self._router_class):
                routers.mark_changed(edit, router)
        for app in self._host.owners(self._app_class):
            has_own_generator = "openapi" in vars(app) and edit.changed
            if routers.has_new_routes or has_own_generator:
                edit.store(app, "openapi_schema", None)
        routers.reset()


class APIRouterTables(RouterTables):
    """Has a route made again once a signature or a model that it was derived from changes."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget the last batch."""
        self.reshaped: set[int] = set()
        self.has_new_routes = False
        self._unaffected: dict[int, object] = {}

    def prepare(self, edit: Edit) -> None:
        """Find what has changed shape. Starlette's own tables see to the lists of routes."""
        self.reset()
        functions = (*edit.changed_in("signature"), *edit.changed_in("docstring"))
        self.reshaped = set(map(id, (*functions, *edit.classes)))
        if self.reshaped:
            _clear_caches()
            edit.on_rollback(_clear_caches)
            edit.on_commit(_clear_caches)

    def install(self, edit: Edit, owner: Any, draft: Any) -> None:
        super().install(edit, owner, draft)
        self.mark_changed(edit, owner)

    def mark_changed(self, edit: Edit, router: Any) -> None:
        """Have whatever includes a router look at its routes again."""
        self.has_new_routes = True
        if hasattr(router, "_get_routes_version"):
            # Versions are summed over included routers, and the sum must grow even if one goes.
            edit.store(router, "_routes_version", router._get_routes_version() + 1)

    def is_outdated(self, edit: Edit, arguments: Sequence[Any], items: Sequence[Any]) -> bool:
        sources = (source for _, route in items for source in _sources(route))
        return bool(self.reshaped) and any(map(self._is_reshaped, sources))

    def _is_reshaped(self, value: Any) -> bool:
        """Tell whether a callable or a type, or any type within it, has changed its shape."""
        seen, todo = {id(value): value}, [value]
        while todo:
            each = todo.pop()
            if id(each) in self.reshaped:
                return True
            if id(each) in self._unaffected:
                continue
            for inner in _inner(each):
                if id(inner) not in seen:
                    seen[id(inner)] = inner
                    todo.append(inner)
        self._unaffected |= seen
        return False


def _sources(route: Any) -> Iterator[Any]:
    """Yield the callables and types that FastAPI has analysed for a route."""
    fields = [getattr(route, name, None) for name in ("response_field", "stream_item_field")]
    fields += getattr(route, "response_fields", {}).values()
    dependants = [route.dependant] if hasattr(route, "dependant") else []
    while dependants:
        dependant = dependants.pop()
        dependants += dependant.dependencies
        fields += [field for name in _PARAMETERS for field in getattr(dependant, name)]
        yield dependant.call
    yield from (field.field_info.annotation for field in fields if field is not None)


def _inner(value: Any) -> Iterator[Any]:
    """Yield the callables and types that FastAPI finds within one."""
    yield from unwrapped(value)[1:]
    yield from typing.get_args(value)
    yield typing.get_origin(value)
    if not derives_from(type(value), type):
        if type(value).__name__ == "TypeAliasType":
            yield value.__value__
        yield inspect.getattr_static(type(value), "__call__", None)
        return
    yield from value.__mro__[1:]
    attributes = raw_attributes(value)
    yield attributes.get("__init__")
    fields = attributes.get("__pydantic_fields__") or attributes.get("model_fields")
    if type(fields) is dict:
        yield from (field.annotation for field in fields.values())
    elif type(hints := attributes.get("__annotations__")) is dict:
        try:
            yield from typing.get_type_hints(value).values()
        except Exception:
            yield from hints.values()


def _clear_caches() -> None:
    for name in _CACHING_MODULES:
        for value in list(raw_attributes(sys.modules.get(name)).values()):
            if type(value).__name__ == "_lru_cache_wrapper":
                value.cache_clear()
