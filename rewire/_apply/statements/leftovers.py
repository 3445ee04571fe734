"""What the statements that are gone, or no longer run, have left behind."""

import ast
import builtins
import sys

from rewire._apply.statements import containers, def_statement, derived_functions, imports
from rewire._apply.statements.bindings import END, Bindings
from rewire._apply.statements.context import Context
from rewire._diff.members import docstring
from rewire._diff.names import path_of
from rewire._diff.source import FunctionNode, statements
from rewire._diff.steps import Step, annotation
from rewire._model import raw
from rewire._model.notes import RESTART_TO_UNDO, Code


def _deleted(context: Context) -> list[Step]:
    return [old for old in context.plan.old if not old.twin and context.record.ran(old)]


def before_the_walk(context: Context) -> None:
    """Undo what can be undone, so that the new statements find room."""
    imports.declare_stars(context)
    _carry_renamed_values(context)
    for name in _filled_in_another_order(context):
        containers.empty_if_untouched(context, name)
    if not context.outer:
        _uncover_builtins(context)
    for old in _deleted(context):
        context.vacant_places[old.index] = derived_functions.take_back(context, old)
        if isinstance(old.node, FunctionNode):
            def_statement.retire(context, old)
        elif not isinstance(old.node, ast.ClassDef):
            for name in sorted(old.uses.filled_names):
                if _binder_is_unchanged(context, name):
                    containers.empty_if_untouched(context, name)


def _uncover_builtins(context: Context) -> None:
    """Bind each removed name that hid a builtin to that builtin.

    A removed name stays until the commit, but must not hide a builtin from new statements.
    """
    plan, scope = context.plan, context.scope
    gone = (old for old in plan.old if not old.twin or old.twin.text != old.text)
    for name in {name for old in gone for name in old.binds} & vars(builtins).keys():
        if name.startswith("_") or name in plan.new_binders or scope.get(name) is raw.MISSING:
            continue
        hid = scope.get(name) is not vars(builtins)[name]
        if hid and not _is_set_by_functions(context, name):
            scope.bind(name, vars(builtins)[name])
            context.dirty.add(name)


def _carry_renamed_values(context: Context) -> None:
    """Move the value of each renamed variable to its new name."""
    scope, values = context.scope, context.transaction.values
    for old, name in context.plan.renames.items():
        if (value := scope.get(old)) is not raw.MISSING:
            values.remember(scope.namespace, name, value)
            values.published.append((scope.namespace, name))
            scope.bind(name, value)
            scope.remove(old)
            hints = scope.get("__annotations__")
            if not context.outer and type(hints) is dict and old in hints:
                scope.annotate(name, hints[old])
                scope.annotate(old, raw.MISSING)
            binder = context.plan.new_binders[name][0]
            context.report(binder, "removed", [old])
            context.report(binder, "added", [name])


def _filled_in_another_order(context: Context) -> list[str]:
    plan = context.plan
    order = [step.twin.index for step in plan.new if step.twin]
    if order == sorted(order):
        return []
    names = sorted(name for name in plan.new_binders if type(context.scope.get(name)) is list)
    places = {
        name: [s.twin.index for s in containers.fillers(plan.new, name) if s.twin] for name in names
    }
    return [n for n in names if places[n] != sorted(places[n]) and _binder_is_unchanged(context, n)]


def _binder_is_unchanged(context: Context, name: str) -> bool:
    binders = context.plan.new_binders.get(name, [])
    frozen = any(map(context.limits.is_frozen, containers.fillers(context.plan.new, name)))
    return len(binders) == 1 and not binders[0].changed and not frozen


def after_the_walk(context: Context, bindings: Bindings) -> None:
    plan, scope = context.plan, context.scope
    abandoned = [
        old
        for old in plan.old
        if (not old.twin or old.twin.changed or _is_left_out(context, old.twin))
        and context.record.ran(old)
    ]
    narrowed = [
        old
        for old in filter(imports.is_star, plan.old)
        if old.twin and old.binds - old.twin.binds and context.record.ran(old)
    ]
    last_binder = {name: old for old in narrowed if old.twin for name in old.binds - old.twin.binds}
    last_binder |= {name: old for old in abandoned for name in old.binds}
    for name in sorted(last_binder.keys() | context.holders.keys() | plan.reshuffled):
        binders = plan.new_binders.get(name, [])
        if any(context.limits.is_frozen(step) or context.is_taken(step) for step in binders):
            _settle(context, bindings, name)
        elif name in last_binder:
            _unbind(context, last_binder[name], name)
    # A statement that was replayed for one name may have had another rewound for it.
    for _ in context.holders.copy():
        before = context.holders.copy()
        for name in before:
            bindings.ensure(name, END)
        if before == context.holders:
            break
    hinted = dict.fromkeys(hint[0] for step in plan.new if (hint := annotation(step)))
    scope.order_hints(list(hinted))
    for old in plan.old:
        if (hint := annotation(old)) and hint[0] not in hinted:
            scope.annotate(hint[0], raw.MISSING)
            if not old.binds:
                context.report(old, "removed", [hint[0]])
    for old in abandoned:
        if not old.twin or _is_left_out(context, old.twin):
            _report_effects(context, old)


def _is_left_out(context: Context, step: Step) -> bool:
    """Tell whether a visit has found that a statement no longer runs."""
    around: Step | None = step
    while around:
        if context.outcomes.get(around) is False:
            return True
        around = around.parent
    return False


def _settle(context: Context, bindings: Bindings, name: str) -> None:
    before = context.scope.get(name)
    taken = [step for step in context.plan.new_binders[name] if context.is_taken(step)]
    if not bindings.ensure(name, END):
        reason = f"`{name}` keeps the value that another statement gave it"
        context.note(Code.LOST_INPUT, taken[-1], reason)
    elif not raw.same_data(before, context.scope.get(name)):
        context.report(taken[-1], "changed", [name])


def _unbind(context: Context, old: Step, name: str) -> None:
    scope = context.scope
    if name == "__doc__" and not context.outer:
        outline = context.swap.plan.new
        scope.bind(name, docstring(outline.tree, outline.root.code))
        return
    if imports.is_star(old):
        taken = imports.exports(context, imports.source_of(context, old), before=True)
        if scope.original(name) is not taken[name]:
            return
    submodule = sys.modules.get(f"{context.swap.history.module.name}.{name}")
    if submodule is not None and not context.outer:  # importing it has bound the name too
        scope.bind(name, submodule)
        context.report(old, "removed", [name])
    elif scope.get(name) is not raw.MISSING and not _is_set_by_functions(context, name):
        scope.remove(name)
        context.report(old, "removed", [name])
        for step in context.plan.readers.get(name, ()):
            if context.is_taken(step) and not step.changed:
                if scope.lookup_outside(name) is raw.MISSING:
                    context.note(
                        Code.MISSING_NAME,
                        step,
                        f"it uses `{name}`, which is gone",
                        "a fresh start would fail here",
                    )


def _is_set_by_functions(context: Context, name: str) -> bool:
    outline = context.swap.plan.new
    return (
        not context.outer
        and "global" in outline.text
        and any(
            isinstance(node, ast.Global) and name in node.names
            for node in statements(outline.tree.body, into_scopes=True)
        )
    )


def _report_effects(context: Context, old: Step) -> None:
    node, uses = old.node, old.uses
    if old.arms or isinstance(node, FunctionNode | ast.ClassDef):
        return
    if not (uses.has_effect or uses.fills):
        return
    context.report(old, "removed")
    if node in context.undone_statements:
        return
    scope, values = context.scope, context.transaction.values
    undone = {
        n for n in uses.filled_names if n in context.rebuilt or values.is_removed(scope.holder, n)
    }
    if uses.stores and uses.stores <= context.undone:
        return
    if uses.fills and undone == uses.filled_names:
        return
    callee = path_of(getattr(node.value, "func", node)) if isinstance(node, ast.Expr) else None
    if not (callee and raw.resolve(scope.lookup_original(callee[0]), callee[1:]) is print):
        reason = "it is gone from the source, but what it did when it ran stays"
        context.note(Code.LEFTOVER_EFFECT, old, reason, RESTART_TO_UNDO)
