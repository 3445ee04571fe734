"""Names that live on, here or in another file, when their statement is gone."""

import ast
from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Any

from rewire._apply.functions.swap import CodeSwap
from rewire._bytecode import derive, shapes
from rewire._diff.members import MemberDiff
from rewire._loading.registry import LoadedModule
from rewire._model import raw
from rewire._model.notes import Code


def moved_to(swap: CodeSwap, name: str, arrivals: Iterable[dict[str, Any]]) -> Any:
    """Return what now goes by a name whose definition left the module, or MISSING.

    `arrivals` hold, for each other module, the definitions that the batch gave it.
    """
    namespace, values = swap.history.namespace, swap.transaction.values
    current = namespace.get(name, raw.MISSING)
    if values.is_removed(namespace, name):
        candidates = [added[name] for added in arrivals if name in added]
        return candidates[0] if len(candidates) == 1 else raw.MISSING
    return raw.MISSING if current is values.original(namespace, name, current) else current


def forward_moved_functions(swap: CodeSwap, arrivals: list[dict[str, Any]]) -> None:
    for diff in swap.plan.members.values():
        definition = diff.latest.definition
        if diff.new or definition.kind != "function" or definition.is_lambda:
            continue
        if definition.parent and definition.parent.kind == "module":
            successor = moved_to(swap, definition.code.co_name, arrivals)
            if callable(successor):
                _forward(swap, diff, successor)


def _forward(swap: CodeSwap, diff: MemberDiff, successor: Any) -> None:
    functions = swap.functions(diff)
    if any(swap.finder.wrappers[function] for function in functions):
        # The old decorators still stand before the old function, and must not apply twice.
        while (inner := raw.own_dict(successor).get("__wrapped__")) is not None:
            successor = inner
    if any(successor is function for function in functions):
        return
    transaction = swap.transaction
    transaction.journal.at_commit(setattr, swap.member(diff), "successor", successor)
    for function in functions:
        transaction.report.withdraw_notes(function)
        old = function.__code__
        if type(successor) is FunctionType:
            kind = successor.__code__.co_flags & shapes.SUSPENDS
            old = old.replace(co_flags=old.co_flags & ~shapes.SUSPENDS | kind)
        # A relay, because the successor may take other arguments.
        relay = derive.relay(old, old.co_freevars, lambda args, kwargs: successor(*args, **kwargs))
        transaction.journal.at_commit(setattr, function, "__code__", relay)


def _has_gained(swap: CodeSwap, module: LoadedModule, name: str) -> bool:
    """Tell whether the batch has given a module the statement that binds a name."""
    plan = swap.transaction.edits.plans.get(module)
    return plan is None or any(not s.twin or s.changed for s in plan.body.new_binders.get(name, ()))


def note_moved_state(
    swap: CodeSwap, others: list[LoadedModule], are_alike: Callable[[object, object], bool]
) -> None:
    """Name each value whose statement moved to another file and made a new object there."""
    scope, plan = swap.history.namespace, swap.plan
    if not (plan.members and others):
        return
    for old in plan.body.old:
        if old.twin or not isinstance(old.node, ast.Assign | ast.AnnAssign):
            continue
        for name in sorted(old.binds):
            value = swap.transaction.values.original(scope, name, raw.MISSING)
            if value is raw.MISSING or raw.is_plain(value) or raw.is_logger(value):
                continue
            for module in others:
                new = module.namespace.get(name, value)
                is_alike = type(new) is type(value) and not callable(new)
                if is_alike and _has_gained(swap, module, name) and not are_alike(new, value):
                    reason = (
                        f"it starts afresh in {module.name}, without the state that it had here"
                    )
                    advice = "have the program fill it again, or restart it"
                    swap.transaction.report.note(
                        Code.STATE_LEFT_BEHIND.note(
                            name, plan.old.filename, old.node.lineno, reason, advice
                        )
                    )
                    break
