"""Jumps and stack depths of a code object.

This runs for every function with a loop on a cold start, so whatever must visit each
instruction is left to C: only jumps are handled one by one.
"""

import dis
import re
import sys
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from itertools import accumulate
from operator import itemgetter
from types import CodeType
from typing import NamedTuple

from rewire._bytecode.ops import EXTENDED_ARG, RESUME, op, opcodes, size
from rewire._bytecode.tables import Handler, read_handlers

_JUMPS = opcodes(
    *(dis.opname[code] for code in dis.hasjrel if "INSTRUMENTED" not in dis.opname[code])
)
# From 3.14 this names the start of its loop for monitoring tools, but never goes there.
_NEVER_TAKEN = opcodes("END_ASYNC_FOR")
_BACKWARD = _NEVER_TAKEN | {code for code in _JUMPS if "BACKWARD" in dis.opname[code]}
_UNCONDITIONAL = opcodes("JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT")
_EXITS = opcodes("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE")
_LENGTHS = {code: size(op(dis.opname[code], 0)) for code in _JUMPS}
_UNCHECKED_LOADS = {
    **dict.fromkeys(opcodes("LOAD_FAST", "LOAD_FAST_BORROW"), "l"),
    # A checked load counts as a store, since only a local that is bound gets past it.
    **dict.fromkeys(opcodes("STORE_FAST", "LOAD_FAST_CHECK"), "s"),
    **dict.fromkeys(opcodes("LOAD_FAST_LOAD_FAST", "LOAD_FAST_BORROW_LOAD_FAST_BORROW"), "ll"),
    **dict.fromkeys(opcodes("STORE_FAST_LOAD_FAST"), "sl"),
    **dict.fromkeys(opcodes("STORE_FAST_STORE_FAST"), "ss"),
}


def any_of(codes: Iterable[int]) -> re.Pattern[bytes]:
    return re.compile(b"[" + re.escape(bytes(sorted(codes))) + b"]")


_BREAK = any_of(_JUMPS | _EXITS)


def _effect(opcode: int, arg: int, jump: bool = False) -> int:
    if opcode in (0, EXTENDED_ARG):
        return 0
    return dis.stack_effect(opcode, arg if opcode >= dis.HAVE_ARGUMENT else None, jump=jump)


class _Effects(dict[int, int]):
    """The stack effect of each code unit, computed when it is first asked for."""

    def __missing__(self, unit: int) -> int:
        opcode, arg = unit.to_bytes(2, sys.byteorder)
        effect = self[unit] = _effect(opcode, arg)
        return effect


_EFFECTS = _Effects()
# The instructions whose argument is a count, where it is too large for one byte.
_COUNTING = [
    code
    for name, code in dis.opmap.items()
    if dis.HAVE_ARGUMENT <= code < 256 and "INSTRUMENTED" not in name
    if _effect(code, 2) != _effect(code, 258)
]
_PREFIXED_COUNT = re.compile(re.escape(bytes((EXTENDED_ARG,))) + any_of(_COUNTING).pattern)
_IF_TAKEN = {code: _effect(code, 0, jump=True) for code in _JUMPS}


class Jump(NamedTuple):
    """The offsets of one jump instruction and of its target."""

    start: int  # of its EXTENDED_ARG prefixes
    at: int
    end: int  # past its caches
    target: int


class Flow:
    """The jumps, handlers and stack depths of one code object."""

    def __init__(self, code: CodeType, handlers: list[Handler] | None = None) -> None:
        """`handlers` take the place of the code's own."""
        self.raw = code.co_code
        self.ops = self.raw[::2]
        self.handlers = read_handlers(code.co_exceptiontable) if handlers is None else handlers
        self._breaks = [match.start() for match in _BREAK.finditer(self.ops)]
        self.jumps = {at: self._jump(at) for at in self._breaks if self.ops[at] in _JUMPS}
        effects = list(map(_EFFECTS.__getitem__, memoryview(self.raw).cast("H")))
        for match in _PREFIXED_COUNT.finditer(self.ops):
            at = match.end() - 1
            effects[at] = _effect(self.ops[at], self.arg(at))
        self._sums = list(accumulate(effects, initial=0))
        self._bases = self._find_bases()

    def start(self, at: int) -> int:
        """Return where the instruction begins, counting its prefixes."""
        while self.ops[at - 1] == EXTENDED_ARG:
            at -= 1
        return at

    def opcode(self, start: int) -> int:
        while self.ops[start] == EXTENDED_ARG:
            start += 1
        return self.ops[start]

    def previous(self, at: int) -> int:
        at = self.start(at) - 1
        while self.ops[at] == 0:
            at -= 1
        return at

    def following(self, at: int) -> int:
        at += 1
        while at < len(self.ops) - 1 and self.ops[at] in (0, EXTENDED_ARG):
            at += 1
        return min(at, len(self.ops) - 1)

    def arg(self, at: int) -> int:
        return int.from_bytes(self.raw[2 * self.start(at) + 1 : 2 * at + 2 : 2])

    def depth(self, at: int) -> int | None:
        """Count the values on the stack before the instruction; None if it is unreachable."""
        base = self._bases.get(bisect_left(self._breaks, at))
        return None if base is None else base + self._sums[at]

    def effect(self, at: int) -> int:
        """Count the values that the instruction adds to the stack if it does not jump."""
        return self._sums[at + 1] - self._sums[at]

    def successors(self, at: int) -> list[int]:
        """List the instructions that can run next, exceptions aside."""
        opcode = self.ops[at]
        found = [] if opcode in _EXITS or opcode in _UNCONDITIONAL else [self.following(at)]
        if opcode in _JUMPS and opcode not in _NEVER_TAKEN:
            found.append(self.following(self.jumps[at].target - 1))
        return found

    def _jump(self, at: int) -> Jump:
        opcode = self.ops[at]
        end = at + _LENGTHS[opcode]
        if self.ops[at - 1] == EXTENDED_ARG:
            start, distance = self.start(at), self.arg(at)
        else:
            start, distance = at, self.raw[2 * at + 1]
        return Jump(start, at, end, end - distance if opcode in _BACKWARD else end + distance)

    def _find_bases(self) -> dict[int, int]:
        """Find, for each run of code between two jumps, its depth minus the sum of effects."""
        breaks, sums, ops = self._breaks, self._sums, self.ops
        bases: dict[int, int] = {}
        entries = [(target, (info >> 1) + (info & 1) + 1) for _, _, target, info in self.handlers]
        entries.append((ops.index(RESUME), 0))
        while entries:
            offset, depth = entries.pop()
            base = depth - sums[offset]
            for run in range(bisect_left(breaks, offset), len(breaks)):
                if run in bases:
                    break
                bases[run] = base
                at = breaks[run]
                if ops[at] in _EXITS:
                    break
                if ops[at] not in _NEVER_TAKEN:
                    entries.append((self.jumps[at].target, base + sums[at] + _IF_TAKEN[ops[at]]))
                if ops[at] in _UNCONDITIONAL:
                    break
        return bases

    def loaded_before_stored(self, entry: int) -> int:
        """Find the locals, a bit each, that code entered at `entry` may load without a check."""
        loaded = 0
        seen: dict[int, int] = {}
        todo = [(entry, -1)]
        while todo:
            at, unstored = todo.pop()
            unstored &= ~seen.get(at, 0)
            if not unstored or at >= len(self.ops):
                continue
            seen[at] = seen.get(at, 0) | unstored
            covering = bisect_right(self.handlers, at, key=itemgetter(1))
            if covering < len(self.handlers) and self.handlers[covering][0] <= at:
                todo.append((self.handlers[covering][2], unstored))
            opcode = self.ops[at]
            if uses := _UNCHECKED_LOADS.get(opcode):
                slots = divmod(self.arg(at), 16) if len(uses) == 2 else (self.arg(at),)
                for use, slot in zip(uses, slots, strict=True):
                    if use == "l":
                        loaded |= unstored & 1 << slot
                    else:
                        unstored &= ~(1 << slot)
            todo += [(following, unstored) for following in self.successors(at)]
        return loaded
