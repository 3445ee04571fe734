"""Starlette: routes, mounts, middleware and exception handlers."""

from __future__ import annotations

from functools import partial, wraps
from types import FunctionType, MethodType

from rewire._integrations.builtin import Builtin
from rewire._integrations.web.door import Door
from rewire._integrations.web.ledger import Entry, Kind
from rewire._integrations.web.routes import Routes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Sequence
    from typing import Any

    from rewire._integrations.interface import Edit
    from rewire._integrations.web.ledger import Item, Table


class StarlettePlugin(Builtin):
    def attach(self, library: Any) -> None:
        from starlette import routing

        self._routes = routes = self.plugins.shared(Routes)
        self.routers, self.apps = RouterKind(), AppKind()
        self.wrap(routing.Router, "__init__", self._construct_router)
        routes.record_construction(routing.Router, self.routers)
        names = ("add_route", "add_websocket_route", "mount", "host")
        routes.record(routing.Router, self.routers, names)
        routes.record_construction(library.Starlette, self.apps)
        routes.record(library.Starlette, self.apps, ("add_middleware", "add_exception_handler"))
        routes.preparations.append(_remake_lists)
        self.patch(library.Starlette, "__call__", self._behind_the_door(library.Starlette.__call__))

    def owners(self, kind: Kind) -> list[Any]:
        return [ledger.owner for ledger in list(self._routes.ledgers) if ledger.kind is kind]

    def _construct_router(self, original: Any, router: Any, /, *args: Any, **kwargs: Any) -> None:
        original(router, *args, **kwargs)
        if type(routes := args[0] if args else kwargs.get("routes")) is list:
            ledger = self._routes.ledger(router, self.routers)
            entry = Entry(ledger.site, _add_all, (routes,), {})
            entry.items = [(("routes",), route) for route in routes]
            ledger.entries.append(entry)

    def _behind_the_door(self, original: Any) -> Any:
        from anyio import sleep

        door = self.plugins.shared(Door)

        @wraps(original)
        async def call(app: Any, scope: Any, receive: Any, send: Any) -> None:
            if scope["type"] != "http":
                await original(app, scope, receive, send)
                return
            ticket = object()

            async def leave_and_send(message: Any) -> None:
                door.leave(ticket)  # a stream may go on for ever
                await send(message)

            await door.serve_async(sleep, ticket, original, app, scope, receive, leave_and_send)

        return call

    def finish(self, edit: Edit) -> None:
        """A route decides once whether its endpoint is to be awaited."""
        from starlette import routing

        from rewire._integrations.statements import with_new_signature

        new_signatures = with_new_signature(edit)
        for router in self.owners(self.routers) if new_signatures else ():
            for route in router.routes:
                function = unwrapped(getattr(route, "endpoint", None))[-1]
                if type(route) is not routing.Route or not any(
                    function is f for f in new_signatures
                ):
                    continue
                if type(route.app) is FunctionType:
                    edit.store(route, "app", routing.request_response(route.endpoint))
                else:
                    reason = "its route has middleware, and does not see a change to or from async"
                    edit.note(function, reason, "if that matters, edit the route's statement too")


class RouterKind(Kind):
    def __init__(self) -> None:
        self.find_outdated: Callable[[Edit, list[Entry]], Iterable[Entry]] = lambda *_: ()
        self.on_install: Callable[[Edit, Any], None] = lambda *_: None

    def tables(self, owner: Any) -> dict[Table, Sequence[Any]]:
        return {("routes",): owner.routes}

    def fill(self, draft: Any, items: list[Item]) -> None:
        draft.routes = [route for _, route in items]
        # `include_router` adds to these, but the program has started long ago.
        vars(draft).update(on_startup=[], on_shutdown=[])

    def install(self, edit: Edit, owner: Any, draft: Any) -> None:
        edit.store(owner, "routes", draft.routes)
        self.on_install(edit, owner)

    def outdated(self, edit: Edit, entries: list[Entry]) -> Iterable[Entry]:
        return self.find_outdated(edit, entries)


class AppKind(Kind):
    def tables(self, owner: Any) -> dict[Table, Sequence[Any]]:
        handlers = {("handler", key): (each,) for key, each in owner.exception_handlers.items()}
        return {("middleware",): owner.user_middleware[::-1], **handlers}

    def fill(self, draft: Any, items: list[Item]) -> None:
        draft.middleware_stack = None
        draft.user_middleware = [value for table, value in items if table == ("middleware",)][::-1]
        draft.exception_handlers = {table[1]: value for table, value in items if table[1:]}

    def install(self, edit: Edit, owner: Any, draft: Any) -> None:
        edit.store(owner, "user_middleware", draft.user_middleware)
        edit.store(owner, "exception_handlers", draft.exception_handlers)
        if owner.middleware_stack is not None:
            edit.store(owner, "middleware_stack", draft.build_middleware_stack())

    def parts(self, owner: Any) -> list[Any]:
        return [owner.router]

    def inherit(self, old: Any, new: Any) -> None:
        super().inherit(old, new)
        for name, value in vars(new.state)["_state"].items():
            setattr(old.state, name, value)
        new.state = old.state  # the lifespan has filled it, and does not run again
        if hasattr(old, "dependency_overrides"):
            new.dependency_overrides = old.dependency_overrides | new.dependency_overrides


def unwrapped(value: Any) -> list[Any]:
    """A callable and all that it wraps, the innermost last."""
    from rewire._model import raw

    layers = [value]
    while len(layers) < 32:
        if type(value) is partial:
            value = value.func
        elif type(value) is MethodType:
            value = value.__func__
        elif (value := raw.own_dict(value).get("__wrapped__")) is None:
            break
        layers.append(value)
    return layers


def _add_all(router: Any, routes: list[Any]) -> None:
    router.routes.extend(routes)


def _remake_lists(edit: Edit) -> dict[int, Any]:
    """`routes = [Route(...)]`, when it holds an old view or several statements make it."""
    from starlette.routing import BaseRoute

    from rewire._integrations.statements import modules_of
    from rewire._model import raw

    remade = {}
    for module in modules_of(edit):
        for name, value in list(module.namespace.items()):
            if type(value) is list and value and raw.is_a(value[0], BaseRoute):
                if module.is_outdated(name):
                    module.remake_list(name)
                    remade[id(value)] = value
    return remade
