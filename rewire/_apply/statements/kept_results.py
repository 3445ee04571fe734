"""Keeps the effects of a rejected batch from being made twice when the corrected save lands."""

import ast
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from rewire._apply.statements.context import Context
from rewire._bytecode import shapes
from rewire._diff import fingerprints
from rewire._diff.source import ScopeNode
from rewire._diff.steps import Step
from rewire._model import raw


@dataclass
class _Result:
    """What a statement that has touched the world met, and what it bound."""

    key: Hashable
    inputs: dict[str, Any]
    functions: dict[int, str]
    """The text of each function that it called, if the batch had edited that."""
    calls: frozenset[int]
    values: dict[str, Any]


def keep(context: Context, step: Step, inputs: dict[str, Any]) -> None:
    """Have a rollback remember what the statement has just bound."""
    if isinstance(step.node, ScopeNode | ast.Import | ast.ImportFrom) or step.uses.has_lambda:
        return
    if step.uses.stores:  # a rollback takes those back
        return
    calls = context.record.calls_of_new(step)
    values = {name: context.scope.get(name) for name in step.binds}
    result = _Result(_key(context, step), inputs, _edited(context, calls), calls, values)
    context.transaction.journal.on_rollback(context.swap.history.kept_results.append, result)


def take(context: Context, step: Step) -> dict[str, Any] | None:
    """Return what the same statement bound in a rejected batch, if it would meet the same now."""
    kept = context.swap.history.kept_results
    for index, result in enumerate(kept):
        if result.key == _key(context, step) and result.functions == _edited(context, result.calls):
            inputs = inputs_of(context, step)
            if all(raw.same_data(value, inputs[name]) for name, value in result.inputs.items()):
                context.transaction.journal.on_rollback(kept.append, kept.pop(index))
                values: dict[str, Any] = result.values
                return values
    return None


def inputs_of(context: Context, step: Step) -> dict[str, Any]:
    """Return the values that a statement reads, but for the functions that the batch has added."""
    values = {name: context.scope.lookup(name) for name in step.uses.read_names}
    only_called = {path[0] for path in step.uses.calls} - {path[0] for path in step.uses.passes}
    added = {d.descriptor for d in context.swap.plan.members.values() if not d.old}
    return {n: None if n in only_called and n in added else v for n, v in values.items()}


def _key(context: Context, step: Step) -> Hashable:
    return context.scope.prefix, fingerprints.as_statement(step.node)


def _edited(context: Context, calls: frozenset[int]) -> dict[int, str]:
    return {
        key: diff.latest.text
        for module, plan in context.transaction.edits.plans.items()
        for diff in plan.members.values()
        if diff.edited or not diff.old
        if (key := shapes.function_key(module.flags[0], diff.descriptor)) in calls
    }
