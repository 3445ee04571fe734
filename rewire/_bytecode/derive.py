"""Code objects that are made at run time from rewritten or original ones."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from types import CodeType
from typing import Any

from rewire._bytecode import shapes, stubs, tables
from rewire._bytecode.flow import Flow
from rewire._bytecode.heads import Head, While, find_heads
from rewire._bytecode.ops import PY311, op, size
from rewire._bytecode.rewrite import LoopChecks, body_offset
from rewire._bytecode.splice import Draft

_STARS = shapes.VARARGS | shapes.VARKEYWORDS
_CONTINUATION_MARK = "__continuation__"


def bypass(code: CodeType) -> CodeType:
    """Copy the code with a prologue that always falls through. Its loops still follow edits."""
    if not has_prologue(code):
        return code
    raw = code.co_code
    at, _, last, _ = tables.read_handlers(code.co_exceptiontable)[0]  # guards the flag's read
    end = last + 1
    return code.replace(co_code=raw[: 2 * at] + op("NOP") * (end - at) + raw[2 * end :])


def has_prologue(code: CodeType) -> bool:
    return "__execute__" in code.co_names[-6:]


def is_forwarder(code: CodeType) -> bool:
    """Tell whether the code has no body of its own."""
    return has_prologue(code) and not code.co_exceptiontable


def forwarder(like: CodeType, freevars: tuple[str, ...], flag: str, descriptor: str) -> CodeType:
    """Make code with the signature of `like` that always calls the dispatcher behind `flag`."""
    names = shapes.parameter_names(like)
    captured = tuple(range(len(names), len(names) + len(freevars)))
    body = stubs.forward(1, 0, 1, stubs.arguments(len(names), (), captured))
    docstring = like.co_consts[0] if type(like.co_consts[0]) is str else None
    return _bare(
        like,
        body,
        names,
        freevars,
        co_names=("__execute__", flag),
        co_consts=(docstring, descriptor),
    )


def relay(
    like: CodeType,
    freevars: tuple[str, ...],
    target: Callable[[tuple[Any, ...], dict[str, Any]], Any],
) -> CodeType:
    """Make code with the label of `like` that hands any arguments to `target`."""
    return _bare(
        like,
        stubs.relay(1),
        ("args", "kwargs"),
        freevars,
        co_names=like.co_names[-1:],
        co_consts=(None, target, like.co_consts[-1]),
        co_argcount=0,
        co_posonlyargcount=0,
        co_kwonlyargcount=0,
        co_flags=like.co_flags | _STARS,
    )


def _bare(
    like: CodeType, body: bytes, names: tuple[str, ...], freevars: tuple[str, ...], **changes: Any
) -> CodeType:
    raw = stubs.start(len(freevars)) + body
    return like.replace(
        co_code=raw,
        co_varnames=names,
        co_nlocals=len(names),
        co_cellvars=(),
        co_freevars=freevars,
        co_linetable=tables.on_line(0, size(raw)),
        co_exceptiontable=b"",
        co_stacksize=4 + max(len(names), len(freevars)),
        **changes,
    )


class Landing:
    """The compiler's code of a function, analysed for frames that want to enter at a loop."""

    def __init__(self, original: CodeType, whiles: Sequence[While]) -> None:
        self.original = original
        self._flow = Flow(original)
        self._loaded_before_stored = cache(self._flow.loaded_before_stored)
        self.heads = find_heads(original, self._flow, whiles)

    def would_crash_without(self, slot: int, head: Head) -> bool:
        """From 3.12 the interpreter does not check a local that the compiler knows to be bound."""
        return not PY311 and self.reads(slot, head)

    def reads(self, slot: int, head: Head) -> bool:
        return bool(self._loaded_before_stored(head.offset) >> slot & 1)

    def continuation(
        self,
        head: Head,
        consts: Iterable[object],
        label: tuple[str, str],
        slots: list[int],
        handling: bool,
        state: Iterator[object],
    ) -> CodeType:
        """Code that fills `slots` and the stack from `state` and goes on at `head`.

        It takes one dummy argument if slot 0 is a parameter, because `super()` looks for one.
        """
        code = self.original
        draft = Draft(code, consts)
        draft.name(_CONTINUATION_MARK)
        checks = LoopChecks(draft, self._flow, self.heads, label[0], {})
        draft.append(op("RETURN_VALUE"))  # to the driver in the frame that switched first
        at = body_offset(code)
        entry = stubs.entry(draft.const(state), slots, head.depth, handling)
        draft.prepend(at, entry + op("JUMP_FORWARD", checks.moved(head.offset) - at))
        draft.const(label[1])
        draft.stacksize = max(draft.stacksize, len(slots) + head.depth + 2)
        flags = code.co_flags & ~_STARS
        if flags & shapes.ASYNC_GENERATOR:
            # As a plain generator it passes both awaits and wrapped items up to the real one.
            flags ^= shapes.ASYNC_GENERATOR | shapes.GENERATOR
        return draft.finish(
            co_flags=flags,
            co_argcount=int(code.co_argcount > 0 and 0 in slots),
            co_posonlyargcount=0,
            co_kwonlyargcount=0,
        )


def carried_stack(slots: Iterable[tuple[object, ...]]) -> list[object]:
    """A continuation's stack, from what each call of a handover was given. Both start at the top.

    An empty slot lies above an `__exit__` that takes no `self`. Calling that function through
    `operator.call` does the same and fills both slots.
    """
    stack: list[object] = []
    remaining = iter(slots)
    for slot in remaining:
        stack += slot or (*next(remaining), operator.call)
    return stack


def is_continuation(code: CodeType) -> bool:
    return _CONTINUATION_MARK in code.co_names[-6:]
