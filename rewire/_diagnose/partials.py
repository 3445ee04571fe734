"""Names the `functools.partial` objects whose arguments no longer fit their edited function."""

import ast
import gc
from collections.abc import Iterator
from functools import partial
from types import FunctionType, MethodType
from typing import Any

from rewire._diff.source import FunctionNode
from rewire._model import raw
from rewire._model.events import Note
from rewire._model.notes import MAKE_ANEW, Code
from rewire._runtime.applied import AppliedModule


def partials_that_no_longer_fit(module: AppliedModule) -> Iterator[Note]:
    """Search the heap, but only if a parameter is gone or has moved."""
    for diff in module.plan.members.values():
        if not (diff.old and diff.new and diff.signature_edited):
            continue
        old, new = diff.old.node, diff.new.node
        if not (isinstance(old, FunctionNode) and isinstance(new, FunctionNode)):
            continue
        count = len(_positional(old.args))
        if _misfit(old.args, new.args, count, _keywords(old.args)) is None:
            continue
        functions = module.functions.get(diff.descriptor, ())
        for count, keywords in (given for each in functions for given in _given_to(each)):
            if misfit := _misfit(old.args, new.args, count, keywords):
                reason = f"a `functools.partial` that was made before this edit {misfit}"
                place = diff.new.definition.code.co_qualname, module.plan.new.filename, new.lineno
                yield Code.STALE_PARTIAL.note(*place, reason, MAKE_ANEW)
                break


def _given_to(function: FunctionType) -> Iterator[tuple[int, list[str]]]:
    """Yield how many arguments, and which keywords, each live partial passes to a function."""
    holders: list[Any] = gc.get_referrers(function)
    if methods := [each for each in holders if type(each) is MethodType]:
        holders += gc.get_referrers(*methods)
    for holder in holders:
        if raw.is_exactly(holder, partial):
            is_bound = type(holder.func) is MethodType and holder.func.__func__ is function
            if is_bound or holder.func is function:
                yield len(holder.args) + is_bound, list(holder.keywords)


def _misfit(old: ast.arguments, new: ast.arguments, count: int, keywords: list[str]) -> str | None:
    """Say what goes wrong with some arguments, if anything. A parameter may be renamed."""
    before, after = _positional(old), _positional(new)
    for name in keywords:
        if name not in _keywords(new) and not new.kwarg:
            return f"still passes `{name}`"
    if count > len(after) and not new.vararg:
        return "passes too many arguments"
    for former, name in zip(before[:count], after, strict=False):
        if former != name and (former in after or name in before):
            return f"passes its `{former}` as `{name}`"
    return None


def _positional(arguments: ast.arguments) -> list[str]:
    return [each.arg for each in (*arguments.posonlyargs, *arguments.args)]


def _keywords(arguments: ast.arguments) -> list[str]:
    return [each.arg for each in (*arguments.args, *arguments.kwonlyargs)]
