"""`functools.singledispatch`, which has a way to register a function and none to take it back."""

import ast
import functools
from collections.abc import Iterator
from types import FunctionType
from typing import Any

from rewire._apply.statements.context import Context
from rewire._diff.names import path_of
from rewire._diff.source import FunctionNode
from rewire._model import raw

_REGISTER: Any = vars(functools.singledispatch(id))["register"].__code__


def _tables(context: Context, node: FunctionNode) -> Iterator[tuple[dict[type, Any], Any]]:
    """Yield the registry and cache of each generic function that the decorators register with."""
    for decorator in node.decorator_list:
        path = path_of(decorator.func if isinstance(decorator, ast.Call) else decorator)
        if not path or path[-1] != "register":
            continue
        generic = raw.resolve(context.scope.lookup(path[0]), path[1:-1])
        if type(generic) is functools.singledispatchmethod:
            generic = generic.dispatcher
        register = raw.own_dict(generic).get("register")
        if type(register) is FunctionType and register.__code__ is _REGISTER:
            cells = dict(zip(_REGISTER.co_freevars, register.__closure__ or (), strict=True))
            yield cells["registry"].cell_contents, cells["dispatch_cache"].cell_contents


def registers(context: Context, node: FunctionNode) -> bool:
    return any(_tables(context, node))


def protect(context: Context, node: FunctionNode) -> None:
    for registry, cache in _tables(context, node):
        context.transaction.journal.on_rollback(cache.clear)
        context.transaction.journal.protect_contents(registry)


def unregister(context: Context, node: FunctionNode, function: FunctionType) -> None:
    protect(context, node)
    forms = [function, *context.swap.finder.wrappers[function]]
    for registry, cache in _tables(context, node):
        for kind, registered in list(registry.items()):
            if kind is not object and any(registered is form for form in forms):
                del registry[kind]
        cache.clear()
