"""FastAPI: what its routes derive from signatures and models, and the OpenAPI schema."""

from __future__ import annotations

import sys
import typing

from rewire._integrations.builtin import Builtin, require
from rewire._integrations.web.routes import Routes
from rewire._integrations.web.starlette import StarlettePlugin, unwrapped

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any

    from rewire._integrations.interface import Edit
    from rewire._integrations.web.ledger import Entry

# Their caches say whether a callable is async or a generator, and which fields a model has.
_CACHING_MODULES = ("fastapi.dependencies.models", "fastapi._compat", "fastapi._compat.v2")
_PARAMETERS = ("path_params", "query_params", "header_params", "cookie_params", "body_params")


class FastAPIPlugin(Builtin):
    def attach(self, library: Any) -> None:
        from fastapi.routing import APIRouter

        self._starlette = starlette = self.plugins.shared(StarlettePlugin)
        require(starlette, "routers")
        routes, routers = self.plugins.shared(Routes), starlette.routers
        names = ("add_api_route", "add_api_websocket_route", "include_router")
        routes.record(APIRouter, routers, names)
        routes.record_construction(library.FastAPI, starlette.apps)
        routes.preparations.append(self._find_reshaped)
        # Newer releases look into an included router as requests come, older ones copy it.
        routers.copies_children = not hasattr(APIRouter, "_get_routes_version")
        routers.find_outdated, routers.on_install = self._outdated, self._routes_changed
        self._reshaped: set[int] = set()
        self._unaffected: dict[int, object] = {}
        self._has_new_routes = False

    def _find_reshaped(self, edit: Edit) -> dict[int, Any]:
        from rewire._integrations.statements import show_new_docstrings, with_new_signature

        reshaped = [*with_new_signature(edit), *show_new_docstrings(edit), *edit.classes]
        self._reshaped, self._unaffected, self._has_new_routes = set(map(id, reshaped)), {}, False
        if reshaped:
            _clear_caches()
            edit.on_rollback(_clear_caches)
            edit.on_commit(_clear_caches)
        return {}

    def finish(self, edit: Edit) -> None:
        if self._reshaped:  # dependencies that were given to `include_router` are analysed late
            for router in self._starlette.owners(self._starlette.routers):
                self._routes_changed(edit, router)
        for app in self._starlette.owners(self._starlette.apps):
            has_own_generator = "openapi" in vars(app) and edit.changed
            if hasattr(app, "openapi_schema") and (self._has_new_routes or has_own_generator):
                edit.store(app, "openapi_schema", None)
        self._reshaped, self._unaffected = set(), {}

    def _routes_changed(self, edit: Edit, router: Any) -> None:
        self._has_new_routes = True
        if hasattr(router, "_get_routes_version"):
            # Versions are summed over included routers, and the sum must grow even if one goes.
            edit.store(router, "_routes_version", router._get_routes_version() + 1)

    def _outdated(self, edit: Edit, entries: list[Entry]) -> Iterable[Entry]:
        for entry in entries if self._reshaped else ():
            if any(any(map(self._is_reshaped, _sources(route))) for _, route in entry.items):
                yield entry

    def _is_reshaped(self, value: Any) -> bool:
        """Whether a callable or a type, or any type within it, has changed its shape."""
        seen, todo = {id(value): value}, [value]
        while todo:
            each = todo.pop()
            if id(each) in self._reshaped:
                return True
            for inner in _inner(each) if id(each) not in self._unaffected else ():
                if id(inner) not in seen:
                    seen[id(inner)] = inner
                    todo.append(inner)
        self._unaffected |= seen
        return False


def _sources(route: Any) -> Iterator[Any]:
    """The callables and types that FastAPI has analysed for a route."""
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
    from rewire._model import raw

    yield from unwrapped(value)[1:]
    yield from typing.get_args(value)
    yield typing.get_origin(value)
    if not raw.is_a(value, type):
        if type(value).__name__ == "TypeAliasType":
            yield value.__value__
        yield raw.class_attribute(type(value), "__call__")
        return
    yield from raw.mro(value)[1:]
    attributes = raw.class_dict(value)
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
        for value in list(vars(sys.modules[name]).values()) if name in sys.modules else ():
            if type(value).__name__ == "_lru_cache_wrapper":
                value.cache_clear()
