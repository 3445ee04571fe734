"""Arms running code: points its exception table at the stubs of its exit.

An exception in armed code reaches the gate before any handler, with the iterators and `with` blocks
of the statement still on the stack. The gate either lets it go on or takes the frame out.
"""

from bisect import bisect_right
from functools import cached_property
from itertools import groupby
from operator import itemgetter
from types import CodeType, FrameType
from typing import NamedTuple

from rewire._bytecode import derive, exits, memory, shapes, tables
from rewire._bytecode.flow import Flow, any_of
from rewire._bytecode.ops import EXTENDED_ARG, load_global, op, opcodes, size
from rewire._bytecode.rewrite import body_offset
from rewire._bytecode.tables import Handler

_ITERATES = opcodes("FOR_ITER", "GET_ANEXT")
_ITERATION = any_of(_ITERATES)
_STARTS_HANDLING = opcodes("PUSH_EXC_INFO")
_ENDS_HANDLING = opcodes("COPY")
_JUMP_FORWARD = opcodes("JUMP_FORWARD")
_RERAISE = opcodes("RERAISE")
_BARE_RAISE = op("RAISE_VARARGS", 0)
_YIELDS = opcodes("YIELD_VALUE", "RESUME")
_LEAVES_WITH = opcodes("WITH_EXCEPT_START")
# These can take a kept value off the stack before they fail. The number counts their results.
_CONSUMERS = {
    **dict.fromkeys(opcodes("CALL", "CALL_INTRINSIC_2", "PREP_RERAISE_STAR"), 1),
    **dict.fromkeys(opcodes("PRECALL", "CHECK_EG_MATCH"), 2),
}


class Arrival(NamedTuple):
    """An exception that a stub has caught."""

    depth: int  # how many values the stack still holds
    offset: int  # of the instruction that raised it, or that raised it first in this frame
    handler: int | None  # the target that it is on its way to


class Exit:
    """Where the exit of one code object is, and the code's handlers as they were before arming."""

    def __init__(self, code: CodeType) -> None:
        """Raise ValueError if the code has no exit."""
        raw, gate = code.co_code, code.co_names.index(exits.GATE)
        stub = exits.stub(gate)
        self._raw, self._stub_size = raw, size(stub)
        # The continuation of an async generator is a plain one, and is thrown what it awaits.
        self._is_generator = code.co_flags & shapes.GENERATOR and not derive.is_continuation(code)
        self.stubs_at = _find(raw, stub)
        self._driver_handlers: tuple[Handler, ...] = ()
        if derive.is_continuation(code):
            length = size(exits.returning(gate))
        else:
            awaits, none = exits.awaits_of(code), 0
            if awaits:  # it begins by loading None, whose index may take a prefix
                none = Flow(code).arg(_find(raw, load_global(gate)) - 2)
            block, self._driver_handlers = exits.driver(gate, none, awaits)
            length = size(block)
        self.driver_at = self.stubs_at - length
        self._table = tables.read_handlers(code.co_exceptiontable)
        self.is_armed = any(
            start < self.driver_at and target >= self.stubs_at
            for start, _, target, _ in self._table
        )
        self.handlers = self._unarmed()
        self._targets = [None, *exits.block_handlers(raw, self.handlers)]

    def _unarmed(self) -> list[Handler]:
        handlers = []
        for start, end, target, depth in self._table:
            if start >= self.driver_at:
                break
            if target < self.stubs_at:
                handlers.append((start, end, target, depth))
            elif (onward := _covering(self._table, target)) is not None:
                handlers.append((start, end, *onward[2:]))
        return handlers

    def block_handler(self, offset: int) -> Handler | None:
        """Return the handler of the innermost `try` or `with` block around an instruction."""
        handler = _covering(self.handlers, offset)
        while handler and handler[2] not in self._targets:
            handler = _covering(self.handlers, handler[2])
        return handler

    def open_blocks(self, target: int | None) -> int:
        """Count the blocks that an exception on its way to this handler has yet to leave."""
        count = 0
        while target is not None:
            count += self._raw[2 * target] in _ENDS_HANDLING
            handler = self.block_handler(target)
            target = handler[2] if handler else None
        return count

    def catches_at(self, offset: int) -> bool:
        """Tell whether, once armed, an exception at this instruction goes straight to a stub."""
        handler = _covering(self.handlers, offset)
        return handler is None or handler[2] in self._targets

    @cached_property
    def has_bare_raise(self) -> bool:
        return _BARE_RAISE in self._raw

    def where_raised(self, arrival: Arrival, first: int) -> int | None:
        """Return the offset of the instruction that failed, or None if handlers have run since.

        `first` is where the traceback says that the frame got the error.
        """
        if self._raw.startswith(_BARE_RAISE, 2 * arrival.offset):
            first = arrival.offset
        if first < 0 or (self._is_generator and self._raw[2 * first] in _YIELDS):
            return None  # whoever has thrown it in is to blame
        handler = self.block_handler(first)
        return first if (handler and handler[2]) == arrival.handler else None

    def arrival(self, frame: FrameType, error: BaseException) -> Arrival:
        """Describe the exception that the frame, which is in a stub, is asking the gate about."""
        addresses = memory.stack_addresses(frame)
        previous = next(addresses)
        for depth, address in enumerate(addresses):
            # The stub has pushed the offset and the error, and then a copy of the error.
            if address == previous == id(error):
                (offset,) = memory.stack_values(frame, depth - 1, depth)
                stub = (frame.f_lasti // 2 - self.stubs_at) // self._stub_size
                return Arrival(depth - 1, offset, self._targets[stub])
            previous = address
        raise ValueError("the exception is not on the stack")

    def unarmed_table(self) -> bytes:
        return tables.write_handlers(self.handlers)

    def armed_table(self, code: CodeType) -> bytes:
        stub_at = {to: self.stubs_at + n * self._stub_size for n, to in enumerate(self._targets)}
        table: list[Handler] = []
        start = body_offset(code)
        if not (len(self._targets) > 1 or _ITERATION.search(self._raw[: 2 * self.driver_at : 2])):
            for guard in self.handlers:
                table += [(start, guard[0], self.stubs_at, 1)] * (start < guard[0]) + [guard]
                start = max(start, guard[1])
            table.append((start, self.driver_at, self.stubs_at, 1))
        else:
            for entry, units in groupby(enumerate(self._entries(code, stub_at)), itemgetter(1)):
                offsets = [offset for offset, _ in units]
                if entry:
                    table.append((offsets[0], offsets[-1] + 1, entry[0], entry[1]))
        at = self.driver_at
        table += [(at + a, at + b, at + to, depth) for a, b, to, depth in self._driver_handlers]
        depths = {target: depth for _, _, target, depth in self.handlers}
        for target, first in stub_at.items():
            last = first + self._stub_size - 1
            if target is not None:
                table.append((first, last, target, depths[target]))
            table.append((last, last + 1, self.driver_at, 0))
        return tables.write_handlers(table)

    def _entries(self, code: CodeType, stub_at: dict[int | None, int]) -> list[tuple[int, ...]]:
        """Give each unit of the body the target and depth of its entry in the armed table."""
        entries: list[tuple[int, ...]] = [()] * self.driver_at
        for start, end, target, depth in self.handlers:
            entries[start:end] = [(target, depth)] * (end - start)
        flow = Flow(code, self.handlers)
        for at, kept in _kept_depths(code, flow, self.driver_at).items():
            first, end = flow.start(at), flow.start(flow.following(at))
            onward, depth = entries[at] or (None, 0)
            if onward in stub_at:
                entry = stub_at[onward], max(kept, depth >> 1) << 1 | 1
                entries[first:end] = [entry] * (end - first)
        return entries


def _find(raw: bytes, block: bytes) -> int:
    at = raw.index(block)
    while at % 2 or raw[at - 2] == EXTENDED_ARG:
        at = raw.index(block, at + 1)
    return at // 2


def _covering(handlers: list[Handler], offset: int) -> Handler | None:
    index = bisect_right(handlers, offset, key=itemgetter(1))
    return handlers[index] if index < len(handlers) and handlers[index][0] <= offset else None


def _kept_depths(code: CodeType, flow: Flow, end: int) -> dict[int, int]:
    """Count, for each instruction, the values on the stack that belong to the blocks around it."""
    start = flow.following(body_offset(code) - 1)
    todo = [(flow.following(target - 1), depth >> 1) for _, _, target, depth in flow.handlers]
    todo.append((start, 0))
    is_entering = derive.is_continuation(code)
    found: dict[int, int] = {}
    while todo:
        at, kept = todo.pop()
        depth = flow.depth(at)
        if at in found or at >= end or depth is None:
            continue
        opcode, after = flow.ops[at], depth + flow.effect(at)
        kept = min(kept, depth)
        if opcode in _ITERATES or (is_entering and opcode in _JUMP_FORWARD):
            kept, is_entering = depth, False  # a continuation's first jump has its whole stack
        found[at] = max(min(kept, after - _CONSUMERS.get(opcode, 0)), 0)
        if opcode in _STARTS_HANDLING:
            kept = after
        todo += [(following, kept) for following in flow.successors(at)]
    return found


def blocks_at(
    code: CodeType, offset: int, handlers: list[Handler] | None = None
) -> tuple[bool, list[int]]:
    """Tell whether any code has a `try` or `with` around an instruction, and find each `__exit__`.

    Those are given by their places on the stack, from the inside out.
    """
    if handlers is None:
        handlers = tables.read_handlers(code.co_exceptiontable)
    raw, has_blocks, slots = code.co_code, False, []
    for _ in handlers:  # no chain of them is longer
        if (handler := _covering(handlers, offset)) is None:
            break
        offset = handler[2]
        if raw[2 * offset] in _STARTS_HANDLING | _ENDS_HANDLING:
            has_blocks = True
            slots += [(handler[3] >> 1) - 1] * (raw[2 * offset + 2] in _LEAVES_WITH)
    return has_blocks, slots


def ends_a_handler(code: CodeType, offset: int) -> bool:
    """Tell whether an instruction only passes on an error that a handler is done with."""
    return code.co_code[2 * offset] in _RERAISE
