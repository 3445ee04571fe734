"""Naming what an edited statement cannot undo, or cannot do again."""

import ast
from collections.abc import Collection
from types import FunctionType

from rewire._apply.statements.context import Context
from rewire._bytecode import shapes
from rewire._diff.names import Path, dotted, path_of
from rewire._diff.steps import Step
from rewire._model import raw
from rewire._model.notes import RESTART, RESTART_TO_UNDO, Code, listed


def updated_in_place(step: Step, old: Step) -> list[Path]:
    """Return the items and attributes that it reads, and that its old form overwrote."""
    reads = step.uses.reads
    return [path for path in old.uses.stores if any(read[: len(path)] == path for read in reads)]


def note_old_form(context: Context, step: Step, old: Step) -> None:
    """Name what an edited call has left in an object, unless the new form has stored over it."""
    adds = _has_added_something(context, step)
    names = [
        name
        for name in sorted(old.uses.filled_names - context.rebuilt)
        if (adds or raw.is_container(context.scope.get(name))) and not updated_in_place(step, old)
    ]
    note_left_in(context, step, names)


def _has_added_something(context: Context, step: Step) -> bool:
    """Tell whether the statement that has just run made a container grow."""
    observation = context.transaction.user_code.last_observation
    if observation is None or observation.obstacle:  # then all that tells is a callback
        passed = (raw.resolve(context.scope.lookup(p[0]), p[1:]) for p in step.uses.passes)
        return step.uses.has_lambda or any(map(callable, passed))
    return any(len(w.after) > len(w.before) and not w.is_attributes for w in observation.writes)


def note_if_ignored(context: Context, step: Step, old: Step) -> None:
    """Name an edited call of a library that did nothing, as a second `logging.basicConfig` does."""
    node, observation = step.node, context.transaction.user_code.last_observation
    if not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Call) and observation):
        return
    if observation.writes or observation.obstacle or observation.has_imported:
        return
    path = path_of(node.value.func)
    if path and path in old.uses.calls:
        callee = raw.resolve(context.scope.lookup(path[0]), path[1:])
        if type(callee) is FunctionType and not shapes.label(callee.__code__):
            reason = "it ran again and changed nothing, so it may only act the first time"
            context.note(Code.NO_EFFECT, step, reason, RESTART)


def note_left_in(context: Context, step: Step, names: list[str]) -> None:
    if names:
        reason = f"what its old form put into {listed(names)} is still there"
        context.note(Code.LEFTOVER_EFFECT, step, reason, RESTART_TO_UNDO)


def note_lost_input(
    context: Context, step: Step, compounding: Collection[str], lost: Collection[str]
) -> None:
    """Name a statement whose input is gone, as that of `data = scale(data)` is."""
    if compounding:
        reason = (
            f"not run: it needs {listed(compounding)} as it was before this statement first ran"
        )
    else:
        reason = f"it ran with the latest {listed(sorted(lost))}, not the one that it would meet"
    advice = "edit the statement that made that too, or restart the program"
    context.note(Code.LOST_INPUT, step, reason, advice)


def note_if_asked_too_early(context: Context, step: Step) -> None:
    """Name a value taken from an object that has changed, as by `parser.parse_args()`."""
    if (
        context.has_news
        and step.uses.has_call
        and isinstance(step.node, ast.Assign | ast.AnnAssign)
    ):
        _note_facts_about_classes(context, step)
    if context.refilled and isinstance(step.node, ast.Assign | ast.AnnAssign):
        asked = {path[0] for path in step.uses.calls if len(path) > 1} & context.refilled
        if objects := [
            name for name in sorted(asked) if not raw.is_module(context.scope.lookup(name))
        ]:
            reason = f"stale: it was built from the old {listed(objects)}, and is left as it is"
            context.note(Code.STALE_VALUE, step, reason)


def _note_facts_about_classes(context: Context, step: Step) -> None:
    """Name plain data that a call took from a class which has changed shape."""
    scope, changes = context.scope, context.transaction.report.changes
    held = [scope.get(name) for name in step.binds]
    if not held or not all(value is not None and raw.is_plain(value) for value in held):
        return
    reshaped = {change.name.rpartition(".")[0] for change in changes if change.what == "value"}
    for path in step.uses.passes:
        cls = raw.resolve(scope.lookup(path[0]), path[1:])
        if raw.is_a(cls, type) and raw.qualified_name(cls) in reshaped:
            if any(cls is each for each in context.transaction.edits.classes):
                reason = f"stale: it was built from the old `{dotted(path)}`, and is left as it is"
                context.note(Code.STALE_VALUE, step, reason)
