"""Finds the instructions at which a statement begins, and at which it stores or drops its value.

The stack is simple at those, so a frame can leave one version of its code there and enter another.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import islice
from types import CodeType
from typing import NamedTuple

from rewire._bytecode.flow import Flow
from rewire._bytecode.heads import Span
from rewire._bytecode.ops import EXTENDED_ARG, opcodes
from rewire._bytecode.tables import Handler

_LOAD_GLOBAL = opcodes("LOAD_GLOBAL")
_POP_TOP = opcodes("POP_TOP")
_STORE_AND_LOAD = opcodes("STORE_FAST_LOAD_FAST")
_TAKES_ONE_VALUE = opcodes("POP_TOP", "STORE_FAST", "STORE_NAME", "STORE_GLOBAL", "STORE_DEREF")
_ENDS_A_STATEMENT = _TAKES_ONE_VALUE | opcodes(
    "STORE_FAST_STORE_FAST", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE"
)


class Spot(NamedTuple):
    """An instruction at which a frame can leave or enter code."""

    offset: int
    depth: int
    # The instruction stores this local before the statement begins, as from 3.13 in `a = 1; a.b`.
    stores_first: int | None = None
    ending: int | None = None  # the opcode, if it ends a statement and takes more than one value


class Spots:
    """The spots of one code object, which may be the compiler's or rewritten."""

    def __init__(self, code: CodeType, handlers: list[Handler] | None = None) -> None:
        self._flow = flow = Flow(code, handlers)
        added = set(_added_offsets(flow))
        self._spans: dict[int, Span] = {}
        for at, (line, last, column, end) in enumerate(code.co_positions()):
            if flow.ops[at] not in (0, EXTENDED_ARG) and at not in added:
                if line and last and column is not None and end is not None:
                    if (line, column) < (last, end):
                        self._spans[at] = (line, column), (last, end)
        self._by_position = sorted(self._spans, key=self._spans.__getitem__)
        self._starts = [self._spans[at][0] for at in self._by_position]

    def span_of(self, offset: int) -> Span | None:
        """Return the source that an instruction was compiled from. `offset` may be of a cache."""
        while self._flow.ops[offset] == 0:
            offset -= 1
        return self._spans.get(self._flow.following(offset - 1))

    def _inside(self, span: Span) -> list[int]:
        first, last = bisect_left(self._starts, span[0]), bisect_right(self._starts, span[1])
        return sorted(at for at in self._by_position[first:last] if self._spans[at][1] <= span[1])

    def beginnings(self, span: Span) -> list[Spot]:
        """Find where a statement begins. The compiler copies some, such as those in `finally`."""
        flow, inside = self._flow, self._inside(span)
        members, spots = set(inside), []
        for at in inside:
            if (flow.ops[at], self._spans[at]) != (flow.ops[inside[0]], self._spans[inside[0]]):
                continue
            before, depth = flow.previous(at), flow.depth(at)
            if depth is None or (before in members and at in flow.successors(before)):
                continue
            if flow.ops[before] in _STORE_AND_LOAD:
                spots.append(Spot(before, depth - 1, stores_first=flow.arg(before) >> 4))
            else:
                spots.append(Spot(flow.start(at), depth))
        return spots

    def endings(self, span: Span) -> list[Spot]:
        """Find the last instruction of an assignment or of an expression statement."""
        flow, inside, beginnings = self._flow, self._inside(span), self.beginnings(span)
        members, spots = set(inside), []
        for at in inside:
            depth, following = flow.depth(at), flow.following(at)
            if not beginnings or depth is None or flow.ops[at] not in _ENDS_A_STATEMENT:
                continue
            # Code that follows a statement inherits its last location if it has none.
            is_last = following not in members or self._spans[following] == self._spans[at]
            if is_last and depth + flow.effect(at) == beginnings[0].depth:
                ending = None if flow.ops[at] in _TAKES_ONE_VALUE else flow.ops[at]
                spots.append(Spot(flow.start(at), depth, ending=ending))
        return spots


def has_columns(code: CodeType, offset: int) -> bool:
    """Tell quickly whether an instruction can belong to a statement."""
    return next(islice(code.co_positions(), offset, None))[2] is not None


def _added_offsets(flow: Flow) -> Iterator[int]:
    """Yield the units of markers and loop checks, which share the location of what follows them.

    Each begins with a read of a global that has a handler of its own, and ends with a POP_TOP.
    """
    for start, end, target, _ in flow.handlers:
        first = flow.following(start - 1)
        if flow.ops[first] in _LOAD_GLOBAL and flow.start(flow.following(first)) == end:
            if flow.opcode(target) in _LOAD_GLOBAL | _POP_TOP:
                while flow.ops[target] not in _POP_TOP:
                    target += 1
                yield from range(start, target + 1)
