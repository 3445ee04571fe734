"""Statements that put things into an object which another statement made."""

import ast
from collections.abc import Iterator
from typing import Any

from rewire._apply.journal.values import ANY_ITEM
from rewire._apply.statements.context import Context
from rewire._bytecode import shapes
from rewire._diff import groups
from rewire._diff.source import (
    FunctionNode,
    ScopeNode,
    statements,
    without_hint,
    without_warnings,
)
from rewire._diff.steps import Step
from rewire._model import raw

# The builtins that only compute a value.
_PURE: tuple[Any, ...] = (
    *(range, len, enumerate, zip, sorted, reversed, sum, min, max, abs, round, chr, ord),
    *(str, int, float, bool, list, dict, set, tuple),
)
_SLOW = 0.1  # seconds
_MAKES_A_CONTAINER = (
    ast.List,
    ast.Dict,
    ast.Set,
    ast.ListComp,
    ast.DictComp,
    ast.SetComp,
    ast.Call,
)


def fills_something_new(context: Context, step: Step) -> bool:
    """Tell whether a statement had filled an object that has now been made anew."""
    if not context.has_news:
        return False
    uses = step.uses
    if context.replaced_parts and uses.fills:
        if not context.replaced_parts.isdisjoint(_filled_parts(step.node)):
            return True
    if not context.rebuilt.isdisjoint(uses.filled_names):
        return True
    if groups.hands_out_a_filled_part(context.plan.new, step, context.rebuilt):
        return True
    if context.news((path for path in uses.fills if len(path) > 1), items=False):
        return True
    filled = _filled_by_calls(context, step) & context.rebuilt if context.rebuilt else set()
    return not all(raw.is_plain(context.scope.get(name)) for name in filled)


def record_replaced_parts(context: Context, step: Step) -> None:
    """Remember `table[key] = {}`, after which `table[key]` has to be filled again."""
    if isinstance(step.node, ast.Assign) and step.uses.fills:
        parts = (target for target in step.node.targets if isinstance(target, ast.Subscript))
        context.replaced_parts.update(map(ast.unparse, parts))


def _filled_parts(node: ast.stmt) -> Iterator[str]:
    for each in statements([node], into_scopes=False):
        match each:
            case ast.Assign([part, *_]) | ast.AugAssign(part) | ast.Expr(ast.Call(part)):
                while isinstance(part, ast.Attribute | ast.Subscript):
                    part = part.value
                    yield ast.unparse(part)


def _filled_by_calls(context: Context, step: Step) -> set[str]:
    """Return what the functions that ran under a statement fill, as `@register` does."""
    run = context.record.run_of(step.twin)
    if run is None or not isinstance(step.node, ast.Expr | FunctionNode | ast.For):
        return set()
    graph, filled = context.module.graph, set[str]()
    called = {path[0] for path in step.uses.calls}
    for function in graph.functions_under(run):
        names = graph.uses_in(function).filled_names
        filled |= names - set(shapes.slot_names(function.code))
        is_named = function.code.co_qualname.partition(".")[0] in called
        if is_named and names & {
            *shapes.parameter_names(function.code),
            *function.code.co_freevars,
        }:
            filled |= step.uses.read_names  # it fills one of its arguments
    return filled


def mark_filled(context: Context, step: Step) -> None:
    """Let what was derived from the items and attributes that it stored follow them."""
    values, scope, origin = context.transaction.values, context.scope, context.module.view.run
    stored = {path[:-1]: path[-1] for path in step.uses.stores}
    for path in step.uses.fills:
        target = raw.resolve(scope.lookup(path[0]), path[1:])
        if target is raw.MISSING or not (path in stored or raw.is_container(target)):
            continue
        holder = raw.own_dict(target) if raw.is_module(target) else target
        keys = [store[-1] for store in step.uses.stores if store[:-1] == path] or [ANY_ITEM]
        for key in keys:
            values.mark(holder, key, origin)
            values.published.append((scope.namespace, key if type(key) is str else path[0]))


def was_overwritten(context: Context, step: Step) -> bool:
    """Tell whether an earlier statement has just stored where this one does."""
    for path in step.uses.stores:
        target = raw.resolve(context.scope.lookup(path[0]), path[1:-1])
        holder = raw.own_dict(target) if raw.is_module(target) else target
        if context.transaction.values.is_marked(holder, path[-1], context.module.view):
            return True
    return False


def protect_filled(context: Context, step: Step) -> None:
    """Have a rollback undo the plain stores. What a call did cannot be known."""
    scope, transaction = context.scope, context.transaction
    for path in step.uses.stores:
        target, key = raw.resolve(scope.lookup(path[0]), path[1:-1]), path[-1]
        if type(key) is tuple:
            if type(target) is dict:
                transaction.journal.protect_item(target, key[0])
        elif raw.is_a(target, type):
            old = raw.class_dict(target).get(key, raw.MISSING)
            transaction.values.remember(target, key, old)
            transaction.journal.protect_class_attribute(target, key)
        elif target is not raw.MISSING:
            attributes = raw.own_dict(target)
            holder = attributes if raw.is_module(target) else target
            transaction.values.remember(holder, key, attributes.get(key, raw.MISSING))
            transaction.journal.protect_item(attributes, key)


def fillers(steps: list[Step], name: str) -> list[Step]:
    return [s for s in steps if not isinstance(s.node, ScopeNode) and name in s.uses.filled_names]


def empty_if_untouched(context: Context, name: str) -> bool:
    """Reset a container to what its own statement made, if the program never changed it.

    An edited `table.append(x)` cannot be taken back. But if replaying the old statements gives
    just what the container holds, there is no state to lose, and the new ones can fill it afresh.
    """
    scope, plan = context.scope, context.plan
    container, binders = scope.get(name), plan.old_binders.get(name, [])
    if not raw.is_container(container) or len(binders) != 1 or name in context.rebuilt:
        return False
    binder = binders[0]
    if not isinstance(getattr(binder.node, "value", None), _MAKES_A_CONTAINER):
        return False
    history = [binder, *filter(context.record.ran, fillers(plan.old, name))]
    if not all(_is_harmless(context, step, name) for step in history):
        return False
    try:
        untouched = raw.same_data(_replay(context, history, name), container, containers=True)
        fresh = _replay(context, history[:1], name)
    except Exception:
        return False
    if untouched:
        context.transaction.journal.protect_contents(container)
        container.clear()
        (container.extend if type(container) is list else container.update)(fresh)
        context.rebuilt.add(name)
        context.transaction.values.mark(container, ANY_ITEM, context.module.view.run)
        context.transaction.values.published.append((scope.namespace, name))
    return untouched


def _is_harmless(context: Context, step: Step, name: str) -> bool:
    """Tell whether running it again is quick, and touches nothing but the container."""
    run = context.record.run_of(step)
    if step.arms or step.uses.has_lambda or (run and (run.calls or run.seconds > _SLOW)):
        return False
    for node in ast.walk(step.node):
        match node:
            case ast.Call(ast.Name(callee)):
                if not any(context.scope.lookup_original(callee) is each for each in _PURE):
                    return False
            case ast.Call(ast.Attribute(target)) | ast.Subscript(
                target, ctx=ast.Store() | ast.Del()
            ):
                if not (isinstance(target, ast.Name) and target.id == name):
                    return False
            case (
                ast.Call()
                | ast.Attribute(ctx=ast.Store() | ast.Del())
                | ast.Import()
                | ast.ImportFrom()
            ):
                return False
            case ast.AugAssign() | ast.While() | ast.FunctionDef() | ast.ClassDef():
                return False
    return all(
        _is_inert(raw.resolve(context.scope.lookup_original(p[0]), p[1:])) for p in step.uses.reads
    )


def _is_inert(value: Any) -> bool:
    return raw.is_plain(value) or raw.is_container(value) or callable(value) or value is raw.MISSING


def _replay(context: Context, steps: list[Step], name: str) -> Any:
    scope, filename = context.scope, steps[0].source.filename
    reads = {read for step in steps for read in step.uses.read_names} - {name}
    world = {read: v for read in reads if (v := scope.lookup_original(read)) is not raw.MISSING}
    body = [without_hint(step.node) for step in steps]
    with without_warnings(filename):
        exec(compile(ast.Module(body, []), filename, "exec", dont_inherit=True), world)
    return world[name]
