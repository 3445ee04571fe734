"""Evaluates an expression of the old source again, with the values that it met at the time."""

import ast
import copy
from typing import Any

from rewire._apply.statements.context import Context
from rewire._diff.names import path_of
from rewire._diff.source import without_warnings
from rewire._diff.steps import Step
from rewire._model import raw


def evaluate(context: Context, expression: ast.expr, old: Step) -> Any:
    """Return the value of an expression that stands in the old statement `old`."""
    names = {node.id for node in ast.walk(expression) if isinstance(node, ast.Name)}
    world = {name: v for name in names if (v := _value_at(context, name, old)) is not raw.MISSING}
    tree = ast.Expression(_OldAttributes(context, world).visit(copy.deepcopy(expression)))
    filename = context.swap.plan.old.filename
    with without_warnings(filename):
        code = compile(ast.fix_missing_locations(tree), filename, "eval", dont_inherit=True)
    return eval(code, world)


def _value_at(context: Context, name: str, old: Step) -> Any:
    """Return what a name held at a statement, even if one further down binds it again."""
    binders = context.plan.old_binders.get(name, [])
    if binders and binders[-1].index >= old.index:
        earlier = [step for step in binders if step.index < old.index and context.record.ran(step)]
        if earlier and (value := _assigned(earlier[-1])) and not earlier[-1].uses.has_call:
            return evaluate(context, value, earlier[-1])
    return context.scope.lookup_original(name)


def _assigned(step: Step) -> ast.expr | None:
    match step.node:
        case ast.Assign([ast.Name()], value) | ast.AnnAssign(ast.Name(), _, value):
            return value
        case ast.AugAssign(ast.Name(name), operator, operand):
            return ast.copy_location(
                ast.BinOp(ast.Name(name, ast.Load()), operator, operand), operand
            )
    return None


class _OldAttributes(ast.NodeTransformer):
    """Replaces `module.NAME` by its old value where the batch has bound it anew."""

    def __init__(self, context: Context, world: dict[str, Any]) -> None:
        self._values = context.transaction.values
        self._world = world

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        path = path_of(node)
        if path and path[0] in self._world:
            old = self._values.resolve_originally(self._world[path[0]], path[1:])
            if old is not raw.MISSING and (raw.is_plain(old) or raw.is_module(old)):
                name = f"<{len(self._world)}>"
                self._world[name] = old
                return ast.copy_location(ast.Name(name, ast.Load()), node)
        return self.generic_visit(node)
