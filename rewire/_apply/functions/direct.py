"""Functions that look at their caller's frame, while a reload's statements call them.

Until the commit, calls go through the dispatcher, which such a function would take for its caller.
What it derived from that, as a sentinel does its `__module__`, would stay wrong for good. So these
few get their new code early.
"""

from __future__ import annotations

from collections.abc import Iterable
from types import FunctionType
from typing import TYPE_CHECKING

from rewire._bytecode import shapes
from rewire._runtime.members import convention

if TYPE_CHECKING:
    from rewire._apply.functions.swap import CodeSwap

_READS_FRAMES = {"_getframe", "_getframemodulename", "currentframe", "extract_stack"}


def mentions_frames(text: str) -> bool:
    return any(word in text for word in (*_READS_FRAMES, "inspect.stack"))


def call_directly(swap: CodeSwap, values: Iterable[object]) -> None:
    transaction, history = swap.transaction, swap.history
    for function in values if transaction.relink else ():
        if type(function) is not FunctionType or function.__globals__ is not history.namespace:
            continue
        old = function.__code__
        label = shapes.label(old)
        diff = swap.plan.members.get(label[1]) if label else None
        if not (label and diff and diff.new) or history.namespace.get(label[0]) is None:
            continue
        definition = diff.new.definition
        names = set(definition.code.co_names)
        if names.isdisjoint(_READS_FRAMES) and not {"inspect", "stack"} <= names:
            continue
        code = swap.build.rewritten(definition.code)
        fits = convention(old) == convention(code) and old.co_freevars == code.co_freevars
        if not fits or function in swap.new_signatures or not shapes.label(code):
            continue
        owner = definition.type.descriptor
        flag = history.new_flag(owner, swap.packed_source)
        history.namespace[flag] = None
        direct = code.replace(co_names=(*code.co_names[:-1], flag))
        history.track(direct)
        transaction.set_attribute(function, "__code__", direct)
        transaction.at_commit(setattr, function, "__code__", code)
        transaction.at_commit(history.namespace.__setitem__, flag, history.dispatcher(owner))
