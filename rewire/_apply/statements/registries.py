"""Carries a table's entries over when its statement makes a new one, if nothing would add them."""

import ast
from types import FunctionType
from typing import Any

from rewire._apply.statements.context import Context
from rewire._diff.source import FunctionNode
from rewire._diff.steps import Step
from rewire._loading import registry
from rewire._model import raw
from rewire._runtime.record import all_calls


def carry_over(context: Context, old: Step, step: Step) -> None:
    """Copy what class statements and other modules had entered into a table that was empty."""
    if len(step.binds) != 1 or not _makes_an_empty_table(old.node):
        return
    (name,) = step.binds
    before: Any = context.scope.original(name)
    after: Any = context.scope.get(name)
    kind = next((k for k in (dict, list, set) if raw.is_a(before, k) and raw.is_a(after, k)), None)
    if kind is None or after is before or not kind.__len__(before):
        return
    graph, top = context.module.graph, context.outermost
    fillers = set(map(graph.key_of, graph.fillers_of(name)))
    own = [s for s in top.plan.old if (run := top.record.run_of(s)) and run.calls & fillers]
    if not any(isinstance(s.node, ast.ClassDef) for s in own) and not _ran_elsewhere(
        context, fillers
    ):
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
        redone = not context.outer and any(isinstance(s.node, FunctionNode) for s in own)
        list.extend(after, (v for v in before if not (redone and _is_function_of(v, namespace))))


def _ran_elsewhere(context: Context, functions: set[int]) -> bool:
    """Tell whether the import of another module ran one of these functions."""
    others = (module for module in registry.modules() if module is not context.swap.history.module)
    return any(not functions.isdisjoint(all_calls(module)[0]) for module in others)


def _is_function_of(value: Any, namespace: dict[str, Any]) -> bool:
    return type(value) is FunctionType and value.__globals__ is namespace


def _makes_an_empty_table(node: ast.stmt) -> bool:
    match getattr(node, "value", None):
        case ast.Dict([]) | ast.List([]) | ast.Call(args=[] | [ast.Name()], keywords=[]):
            return True
    return False
