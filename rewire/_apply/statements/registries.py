"""Tables that classes and functions enter as they are defined, which will not happen again."""

import ast
import re
from collections.abc import Iterator
from types import FunctionType
from typing import Any

from rewire._apply.statements.context import Context
from rewire._diff.names import path_of, uses_of
from rewire._diff.source import FunctionNode, ScopeNode, statements
from rewire._diff.steps import Step
from rewire._loading import registry, summary
from rewire._model import raw


def carry_over(context: Context, old: Step, step: Step) -> None:
    """The statement that made an empty table has been edited, and has made another."""
    if len(step.binds) != 1 or not _makes_an_empty_table(old.node):
        return
    (name,) = step.binds
    before: Any = context.scope.original(name)
    after: Any = context.scope.get(name)
    kind = next((k for k in (dict, list, set) if raw.is_a(before, k) and raw.is_a(after, k)), None)
    if kind is None or after is before or not kind.__len__(before):
        return
    fillers = list(_fillers(context, name))
    if not any(_runs_for_definitions(context, owner, function) for owner, function in fillers):
        return
    if kind is dict:
        if missing := {key: v for key, v in dict.items(before) if key not in after}:
            with context.scope.running(step.node, binding=False):
                after.update(missing)
    elif kind is set:
        set.update(after, before)
    else:
        # This module's own decorators are about to run again, and would enter theirs twice.
        namespace = context.scope.namespace
        redone = not context.outer and any(owner is None for owner, _ in fillers)
        list.extend(after, (v for v in before if not (redone and _is_function_of(v, namespace))))


def _is_function_of(value: Any, namespace: dict[str, Any]) -> bool:
    return type(value) is FunctionType and value.__globals__ is namespace


def _makes_an_empty_table(node: ast.stmt) -> bool:
    match getattr(node, "value", None):
        case ast.Dict([]) | ast.List([]) | ast.Call(args=[] | [ast.Name()], keywords=[]):
            return True
    return False


def _fillers(context: Context, name: str) -> Iterator[tuple[ast.ClassDef | None, FunctionNode]]:
    """The functions and methods that put things into something of this name."""
    for top in statements(context.swap.plan.new.tree.body, into_scopes=False):
        owner = top if isinstance(top, ast.ClassDef) else None
        for function in owner.body if owner else [top]:
            if isinstance(function, FunctionNode):
                inner = statements(function.body, into_scopes=True)
                uses = uses_of(*(node for node in inner if not isinstance(node, ScopeNode)))
                if any(name in path for path in uses.fills):
                    yield owner, function


def _runs_for_definitions(
    context: Context, owner: ast.ClassDef | None, function: FunctionNode
) -> bool:
    if function.name == "__init_subclass__":
        return True
    if owner and function.name in ("__new__", "__init__"):
        return len(function.args.args) >= 4  # a metaclass's, with name, bases and namespace
    classes = (s.node for s in context.plan.new if isinstance(s.node, ast.ClassDef))
    for decorator in (each for node in classes for each in node.decorator_list):
        if function.name in (path_of(getattr(decorator, "func", decorator)) or ()):
            return True
    own, called = context.swap.history.module, {f"!{function.name}"}
    others = (module for module in registry.modules() if module is not own)
    return any(
        summary.mentions_any(module.summary, called) and _decorates_with(module, function.name)
        for module in others
    )


def _decorates_with(module: registry.LoadedModule, name: str) -> bool:
    return bool(re.search(rf"^\s*@[\w.]*\b{name}\b".encode(), module.source, re.MULTILINE))
