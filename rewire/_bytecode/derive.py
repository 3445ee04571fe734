"""Code objects that are made at run time from rewritten or original ones."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property
from types import CodeType
from typing import Any

from rewire._bytecode import exits, shapes, stubs, tables
from rewire._bytecode.flow import Flow
from rewire._bytecode.heads import While, find_heads
from rewire._bytecode.markers import Markers
from rewire._bytecode.ops import PY311, op, size
from rewire._bytecode.rewrite import LoopChecks, body_offset
from rewire._bytecode.splice import Draft
from rewire._bytecode.spots import Spot, Spots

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
    """The compiler's code of a function or module, analysed for frames that want to enter it."""

    def __init__(self, original: CodeType, whiles: Sequence[While] | None) -> None:
        """With `whiles` None, its continuations get no loop checks."""
        self.original = original
        self._flow = Flow(original)
        self._loaded_before_stored = cache(self._flow.loaded_before_stored)
        self._checks_loops = whiles is not None
        self.heads = find_heads(original, self._flow, whiles or ())

    @cached_property
    def spots(self) -> Spots:
        return Spots(self.original)

    def would_crash_without(self, slot: int, spot: Spot) -> bool:
        """Tell whether the slot must be filled: from 3.12 most loads of a local do not check it."""
        return slot == spot.stores_first or (not PY311 and self.reads(slot, spot))

    def reads(self, slot: int, spot: Spot) -> bool:
        return bool(self._loaded_before_stored(spot.offset) >> slot & 1)

    def continuation(
        self,
        spot: Spot,
        consts: Iterable[object],
        label: tuple[str, str],
        slots: list[int],
        handling: bool,
        state: Iterator[object],
    ) -> CodeType:
        """Make code that fills `slots` and the stack from `state` and goes on at `spot`.

        It takes one dummy argument if slot 0 is a parameter, because `super()` looks for one.
        """
        code = self.original
        draft = Draft(code, consts)
        markers = (
            None if code.co_flags & shapes.OPTIMIZED else Markers(draft, label[0], "recording")
        )
        draft.name(_CONTINUATION_MARK)
        gate = draft.name(exits.GATE)
        heads = self.heads if self._checks_loops else []
        checks = LoopChecks(draft, self._flow, heads, label[0], markers.blocks if markers else {})
        if markers:
            markers.guard(checks.moved)
        exits.append_exit(draft, gate, reachable=True, is_continuation=True)
        at = body_offset(code)
        entry = stubs.entry(draft.const(state), slots, spot.depth, handling)
        if spot.stores_first is not None:
            entry += op("LOAD_FAST", spot.stores_first)
        draft.prepend(at, entry + op("JUMP_FORWARD", checks.moved(spot.offset) - at))
        draft.const(label[1])
        draft.stacksize = max(draft.stacksize, len(slots) + spot.depth + 2)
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
    """Build a continuation's stack from the slots of a handover. Both start at the top.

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
