"""Top-level statements that look at all of the module's names, as `__all__ = dir()` does."""

import ast
from collections.abc import Iterator
from contextlib import contextmanager

from rewire._apply.statements.context import Context
from rewire._diff.steps import Step


def _lists_names(context: Context, step: Step) -> bool:
    return step.uses.lists_names and not context.outer and not isinstance(step.node, ast.ClassDef)


@contextmanager
def without_removed_names(context: Context, step: Step) -> Iterator[None]:
    """Hide the names that stay bound only for old code from a statement that lists names."""
    plan, namespace = context.plan, context.scope.namespace
    gone = plan.old_binders.keys() - plan.new_binders.keys() if _lists_names(context, step) else ()
    hidden = {n: namespace.pop(n) for n in gone if n in namespace and not n.startswith("__")}
    try:
        yield
    finally:
        for name, value in hidden.items():
            namespace.setdefault(name, value)


def exports_other_names(context: Context, step: Step) -> bool:
    """Tell whether the names have changed that it lists in `__all__`, or adopts."""
    plan, uses = context.plan, step.uses
    if not (isinstance(step.node, ast.Assign | ast.For) and _lists_names(context, step)):
        return False
    adopts = {path[-1] for path in uses.stores} == {"__module__"} and not uses.has_effect
    exports = adopts or "__all__" in step.binds
    return exports and plan.old_binders.keys() != plan.new_binders.keys()
