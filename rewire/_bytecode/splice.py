"""Putting instructions into compiled code, with its jumps and tables kept right.

A round trip through `bytecode.Bytecode` would do this too, at a dozen times the cost of compiling.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import lru_cache
from itertools import accumulate
from operator import itemgetter
from types import CodeType
from typing import Any

from rewire._bytecode import tables
from rewire._bytecode.flow import Flow
from rewire._bytecode.ops import EXTENDED_ARG, size
from rewire._bytecode.tables import Handler


class Draft:
    """The parts of a code object while they are being changed."""

    def __init__(self, original: CodeType, consts: Iterable[object]) -> None:
        self.original = original
        self.raw = original.co_code
        self.lines = original.co_linetable
        table = original.co_exceptiontable
        self.handlers = tables.read_handlers(table) if table else []
        self.consts = list(consts)
        self.names = list(original.co_names)
        self.stacksize = original.co_stacksize
        self._appended = False

    def const(self, value: object) -> int:
        self.consts.append(value)
        return len(self.consts) - 1

    def name(self, name: str) -> int:
        self.names.append(name)
        return len(self.names) - 1

    def insert(self, flow: Flow, blocks: Mapping[int, bytes]) -> Callable[[int], int]:
        """Put each block before the instruction at its offset, and return where offsets went.

        A block shares that instruction's location and handler, and takes the jumps to it.
        """
        widened: dict[int, int] = {}
        while True:
            growth = {offset: size(block) for offset, block in blocks.items()}
            for offset, prefixes in widened.items():
                growth[offset] = growth.get(offset, 0) + prefixes
            moved = _mover(growth)
            distances = [abs(moved(jump.target) - moved(jump.end)) for jump in flow.jumps.values()]
            settled = True
            for jump, distance in zip(flow.jumps.values(), distances, strict=True):
                if distance > 255:
                    missing = (distance.bit_length() - 1) // 8 - (jump.at - jump.start)
                    if missing > widened.get(jump.start, 0):
                        widened[jump.start] = missing
                        settled = False
            if settled:
                break
        raw = bytearray(self.raw)
        for offset in sorted(growth, reverse=True):
            prefix = bytes((EXTENDED_ARG, 0)) * widened.get(offset, 0)
            raw[2 * offset : 2 * offset] = blocks.get(offset, b"") + prefix
        for jump, distance in zip(flow.jumps.values(), distances, strict=True):
            at = moved(jump.end) - (jump.end - jump.at)
            units = jump.at - jump.start + widened.get(jump.start, 0) + 1
            raw[2 * (at - units) + 3 : 2 * at + 2 : 2] = distance.to_bytes(units)
        self.raw = bytes(raw)
        self.lines = tables.stretch(self.lines, growth)
        self.handlers = [
            (moved(a), moved(b), moved(to), depth) for a, b, to, depth in self.handlers
        ]
        return moved

    def overwrite(self, offset: int, block: bytes) -> None:
        self.raw = self.raw[: 2 * offset] + block + self.raw[2 * offset + len(block) :]

    def prepend(self, offset: int, block: bytes) -> None:
        """Insert a block that belongs to no line at an offset that no jump crosses."""
        units = size(block)
        self.raw = self.raw[: 2 * offset] + block + self.raw[2 * offset :]
        self.lines = tables.insert_nowhere(self.lines, offset, units)
        self.handlers = [
            (a + units * (a >= offset), b + units * (b > offset), to + units, depth)
            for a, b, to, depth in self.handlers
        ]

    def append(self, block: bytes) -> None:
        """Add a block at the end. It counts as standing on the code's first line."""
        if not block:
            return
        self.raw += block
        code = self.original
        delta = 0 if self._appended else code.co_firstlineno - tables.last_line(code)
        self._appended = True
        self.lines += tables.on_line(delta, size(block))

    def cover(self, handler: Handler) -> None:
        """Give one instruction a handler of its own, in place of the one that it has."""
        start, end = handler[:2]
        index = bisect_right(self.handlers, start, key=itemgetter(1))
        if index == len(self.handlers) or start < self.handlers[index][0]:
            self.handlers.insert(index, handler)
            return
        first, last, target, depth = self.handlers[index]
        pieces = (first, start, target, depth), handler, (end, last, target, depth)
        self.handlers[index : index + 1] = [piece for piece in pieces if piece[0] < piece[1]]

    def finish(self, **changes: Any) -> CodeType:
        return self.original.replace(
            co_code=self.raw,
            co_consts=tuple(self.consts),
            co_names=_shared(tuple(self.names)),
            co_linetable=_shared(self.lines),
            co_exceptiontable=_table_of(tuple(self.handlers)),
            co_stacksize=self.stacksize,
            **changes,
        )


@lru_cache(maxsize=256)
def _shared(table: Hashable) -> Any:
    """Return one object for equal tables, as the compiler does. Marshal keeps them shared."""
    return table


@lru_cache(maxsize=256)
def _table_of(handlers: tuple[Handler, ...]) -> bytes:
    """Write an exception table. Most functions have only the prologue's entry, and share one."""
    return tables.write_handlers(handlers)


def _mover(growth: Mapping[int, int]) -> Callable[[int], int]:
    points = sorted(growth)
    shifts = list(accumulate((growth[point] for point in points), initial=0))
    return lambda offset: offset + shifts[bisect_left(points, offset)]
