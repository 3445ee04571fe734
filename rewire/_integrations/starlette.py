"""Follows edits of Starlette's routes, mounts, middleware and exception handlers."""

from __future__ import annotations

from functools import wraps
from itertools import pairwise
from types import FunctionType
from weakref import WeakSet

from rewire._integrations.libraries import derives_from, unwrapped
from rewire.extension import Plugin, Registry, raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Any

    from rewire.extension import Edit, Host

    Table = tuple[Any, ...]
    Item = tuple[Table, Any]


_FOLLOWED = (
    *("applications", "routing", "middleware", "endpoints", "requests", "responses"),
    *("exceptions", "staticfiles", "templating"),
)
_ADD_HANDLER = (".on_event", ".add_event_handler")


class StarlettePlugin(Plugin):
    """Records what is registered on apps and routers, and gates the apps' requests."""

    def activate(self, host: Host) -> None:
        from starlette.applications import Starlette
        from starlette.routing import Router

        self._host = host
        self._started: WeakSet[Any] = WeakSet()
        host.vouch_for(*(f"starlette.{name}" for name in _FOLLOWED))
        host.wrap(Router, "__init__", self._construct_router)
        host.record(Router, RouterTables(), ("add_route", "add_websocket_route", "mount", "host"))
        host.record(Starlette, AppTables(), ("add_middleware", "add_exception_handler"))
        host.patch(Starlette, "__call__", self._gated(Starlette.__call__))

    def _construct_router(self, original: Any, router: Any, /, *args: Any, **kwargs: Any) -> None:
        """Record the list that a router is given, so that a refill of it reaches the router."""
        original(router, *args, **kwargs)
        if type(routes := args[0] if args else kwargs.get("routes")) is list:
            router.routes = []
            self._host.register(router, _add_all, routes)

    def _gated(self, original: Any) -> Any:
        from anyio import sleep

        gate = self._host.request_gate()

        @wraps(original)
        async def call(app: Any, scope: Any, receive: Any, send: Any) -> None:
            if scope["type"] == "lifespan":
                self._started.add(app)
            if scope["type"] != "http":
                await original(app, scope, receive, send)
                return

            async def handle(leave: Callable[[], None]) -> None:
                async def leave_and_send(message: Any) -> None:
                    leave()  # a stream may go on for ever
                    await send(message)

                await original(app, scope, receive, leave_and_send)

            await gate.serve_async(handle, sleep)

        return call

    def finish(self, edit: Edit) -> None:
        self._name_started_handlers(edit)
        self._renew_routes(edit)

    def _name_started_handlers(self, edit: Edit) -> None:
        if not self._started:
            return
        for module in edit.modules:
            for each in module.statements:
                if each.status != "unchanged" and any(r.endswith(_ADD_HANDLER) for r in each.reads):
                    reason = "the app has started, so its handlers for that do not run"
                    each.note(reason, "restart the server", code="started-handler")
        for router in [app.router for app in self._started]:
            handlers = [*getattr(router, "on_startup", ()), *_lifespans(router.lifespan_context)]
            for function in (unwrapped(each)[-1] for each in handlers):
                if any(function is each for each in edit.changed):
                    reason = "it ran when the app started, and does not run again"
                    edit.note(function, reason, "restart the server", code="started-handler")

    def _renew_routes(self, edit: Edit) -> None:
        """Renew the routes of endpoints with new signatures: each has chosen whether to await."""
        from starlette import routing

        new_signatures = set(map(id, edit.changed_in("signature")))
        if not new_signatures:
            return
        for router in self._host.owners(routing.Router):
            for route in router.routes:
                function = unwrapped(getattr(route, "endpoint", None))[-1]
                if type(route) is not routing.Route or id(function) not in new_signatures:
                    continue
                if type(route.app) is FunctionType:
                    edit.store(route, "app", routing.request_response(route.endpoint))
                else:
                    reason = "its route has middleware, and does not see a change to or from async"
                    edit.note(function, reason, "if that matters, edit the route's statement too")


class RouterTables(Registry):
    """Describes a router's list of routes."""

    def tables(self, owner: Any) -> dict[Table, Sequence[Any]]:
        return {("routes",): owner.routes}

    def fill(self, draft: Any, items: Sequence[Item]) -> None:
        draft.routes = [route for _, route in items]
        # `include_router` adds to these, but the program has started long ago.
        vars(draft).update(on_startup=[], on_shutdown=[])

    def install(self, edit: Edit, owner: Any, draft: Any) -> None:
        edit.store(owner, "routes", draft.routes)

    def prepare(self, edit: Edit) -> None:
        _refill_route_lists(edit)


class AppTables(Registry):
    """Describes an app's middleware and exception handlers."""

    def tables(self, owner: Any) -> dict[Table, Sequence[Any]]:
        handlers = {("handler", key): (each,) for key, each in owner.exception_handlers.items()}
        return {("middleware",): owner.user_middleware[::-1], **handlers}

    def fill(self, draft: Any, items: Sequence[Item]) -> None:
        draft.middleware_stack = None
        draft.user_middleware = [value for table, value in items if table == ("middleware",)][::-1]
        draft.exception_handlers = {table[1]: value for table, value in items if table[1:]}

    def install(self, edit: Edit, owner: Any, draft: Any) -> None:
        edit.store(owner, "user_middleware", draft.user_middleware)
        edit.store(owner, "exception_handlers", draft.exception_handlers)
        if owner.middleware_stack is not None:
            stack = draft.build_middleware_stack()
            _keep_unedited_middleware(edit, owner, draft, stack)
            edit.store(owner, "middleware_stack", stack)

    def parts(self, owner: Any) -> list[Any]:
        return [owner.router]

    def inherit(self, old: Any, new: Any) -> None:
        super().inherit(old, new)
        for name, value in vars(new.state)["_state"].items():
            setattr(old.state, name, value)
        new.state = old.state  # the lifespan has filled it, and does not run again
        if hasattr(old, "dependency_overrides"):
            new.dependency_overrides = old.dependency_overrides | new.dependency_overrides


def _keep_unedited_middleware(edit: Edit, owner: Any, draft: Any, stack: Any) -> None:
    """Put the old objects, with their state, in the places of new ones from the same statement."""
    old = _made_for(owner.user_middleware, owner.middleware_stack)
    layers = _layers(stack)
    made = {id(layer): key for key, layer in _made_for(draft.user_middleware, stack).items()}
    chain = [old.get(made.get(id(layer), 0), layer) for layer in layers]
    for layer, inner in pairwise(chain):
        edit.store(layer, "app", inner)
    for entry in draft.user_middleware:
        is_unedited = any(entry is each for each in owner.user_middleware)
        if is_unedited and not any(old.get(id(entry)) is layer for layer in chain):
            if type(constructor := raw_attributes(entry.cls).get("__init__")) is FunctionType:
                reason = "this middleware is made anew, since it does not keep the next as `app`"
                advice = "what it had stored is gone"
                edit.note(constructor, reason, advice, restart_helps=False)


def _layers(stack: Any) -> list[Any]:
    """Return the middleware from the outside in, as far as each keeps the next as `app`."""
    layers = [stack]
    while len(layers) < 100 and (inner := raw_attributes(layers[-1]).get("app")) is not None:
        layers.append(inner)
    return layers


def _made_for(entries: list[Any], stack: Any) -> dict[int, Any]:
    """Map the id of each entry of `user_middleware` to the object that was made for it."""
    layers = iter(_layers(stack)[1:-1])
    found = ((entry, next((x for x in layers if type(x) is entry.cls), None)) for entry in entries)
    return {id(entry): layer for entry, layer in found if layer is not None}


def _lifespans(context: Any) -> list[Any]:
    """Return a lifespan with those of included routers, which FastAPI nests in closures."""
    found = [context]
    for each in found:  # it grows meanwhile
        function = unwrapped(each)[-1]
        if type(function) is FunctionType and function.__module__ == "fastapi.routing":
            held = (cell.cell_contents for cell in function.__closure__ or ())
            found += [value for value in held if not any(value is known for known in found)]
    return found


def _add_all(router: Any, routes: list[Any]) -> None:
    router.routes.extend(routes)


def _refill_route_lists(edit: Edit) -> None:
    """Refill a `routes = [Route(...)]` that holds an old view, or that several statements make."""
    from starlette.routing import BaseRoute

    renamed = set(map(id, edit.changed_in("name")))  # a route has copied the name
    for module in edit.modules:
        for name, value in list(module.namespace.items()):
            if type(value) is list and value and derives_from(type(value[0]), BaseRoute):
                endpoints = (unwrapped(getattr(each, "endpoint", None))[-1] for each in value)
                if module.is_outdated(name) or not renamed.isdisjoint(map(id, endpoints)):
                    module.refill(name)
