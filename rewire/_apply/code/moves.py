"""A deleted function whose name lives on, here or in another file, forwards to its successor."""

from collections.abc import Iterable
from types import FunctionType
from typing import Any

from rewire._apply.code.swap import CodeSwap
from rewire._code import derive, shapes
from rewire._compare.members import MemberDiff
from rewire._runtime import raw


def moved_to(swap: CodeSwap, name: str, arrivals: Iterable[dict[str, Any]]) -> Any:
    """What now goes by a name whose definition left the module, or MISSING.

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
    transaction.at_commit(setattr, swap.member(diff), "successor", successor)
    for function in functions:
        transaction.withdraw_notes(function)
        old = function.__code__
        if type(successor) is FunctionType:
            kind = successor.__code__.co_flags & shapes.SUSPENDS
            old = old.replace(co_flags=old.co_flags & ~shapes.SUSPENDS | kind)
        # A relay, because the successor may take other arguments.
        relay = derive.relay(old, old.co_freevars, lambda args, kwargs: successor(*args, **kwargs))
        transaction.at_commit(setattr, function, "__code__", relay)
