"""Markers: instructions with which the body of a module or class records its own progress.

A marker stands before a statement and stores that statement's position in the module's recording.
Statements are found in the instructions, because parsing the source would double a cold start.
Only those get a marker that may call something, or that may be skipped. Loops get none inside.
"""

import re
from collections.abc import Callable, Iterator
from types import CodeType

from rewire._bytecode import shapes, stubs
from rewire._bytecode.flow import Flow, any_of
from rewire._bytecode.ops import EXTENDED_ARG, PY311, load_global, opcodes, size
from rewire._bytecode.splice import Draft

_TESTS = ("TRUE", "FALSE", "NONE", "NOT_NONE")
_BRANCHES = opcodes(
    *(f"POP_JUMP_{way}IF_{test}" for way in ("", "FORWARD_", "BACKWARD_") for test in _TESTS),
    *("JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT", "NOT_TAKEN"),
    *("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE", "PUSH_EXC_INFO"),
)
_LAST_OF_A_STATEMENT = _BRANCHES | opcodes(
    *("STORE_NAME", "STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "STORE_DEREF"),
    *("DELETE_NAME", "DELETE_GLOBAL", "DELETE_ATTR", "DELETE_SUBSCR", "IMPORT_STAR"),
    *("POP_TOP", "POP_EXCEPT", "POP_ITER", "END_FOR", "NOP", "RESUME", "SETUP_ANNOTATIONS"),
)
# The interpreter relies on some instructions being adjacent. None of these is the second of a pair.
_FIRST_OF_A_STATEMENT = opcodes(
    *("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_NAME", "LOAD_GLOBAL", "LOAD_LOCALS", "LOAD_CLOSURE"),
    *("LOAD_FAST", "LOAD_FAST_BORROW", "LOAD_BUILD_CLASS", "PUSH_NULL", "DELETE_NAME"),
    *("BUILD_LIST", "BUILD_MAP", "BUILD_SET", "NOP", "POP_EXCEPT", "JUMP_FORWARD", "RETURN_CONST"),
)
_BOUNDARY = re.compile(
    b"%b\0*(?=%b*%b)"
    % tuple(
        any_of(codes).pattern
        for codes in (_LAST_OF_A_STATEMENT, {EXTENDED_ARG}, _FIRST_OF_A_STATEMENT)
    )
)
_CALLS = any_of(opcodes("CALL", "CALL_KW", "CALL_FUNCTION_EX", "IMPORT_NAME", "GET_ITER"))
_MAY_CALL = any_of(
    opcodes("LOAD_ATTR", "STORE_ATTR", "BINARY_OP", "BINARY_SUBSCR", "COMPARE_OP", "CONTAINS_OP")
    | opcodes("FORMAT_VALUE", "FORMAT_SIMPLE", "FORMAT_WITH_SPEC", "UNPACK_SEQUENCE")
)
_DEFINES = any_of(opcodes("MAKE_FUNCTION"))
_RETURNS = any_of(opcodes("RETURN_VALUE", "RETURN_CONST"))
_LEAVES_A_HANDLER = opcodes("POP_EXCEPT")
_ITERATES = opcodes("FOR_ITER")


def marker_keys(code: CodeType, flow: Flow) -> dict[int, int]:
    """Return the key of each marker that the compiler's code is to get, by its offset."""
    ops, is_class = flow.ops, code.co_name != "<module>"
    starts = list(_statement_starts(flow))
    positions = list(code.co_positions()) if starts else []
    keys = {}
    for start in starts:
        line, _, column, _ = positions[start]
        if line and flow.depth(start) is not None:
            keys[start] = shapes.position_key(line, column or 0)
    if keys or not is_class:
        # The end of a class body hands the rest of the work back to the class statement.
        end = -code.co_firstlineno if is_class else shapes.END_OF_MODULE
        returns = (flow.start(match.start()) for match in _RETURNS.finditer(ops))
        keys |= {at: end for at in returns if flow.depth(at) is not None}
    return keys


def class_needs_markers(code: CodeType) -> bool:
    """Rule out most class bodies without the cost of analysing their flow."""
    ops = code.co_code[::2]
    branches = sum(map(ops.count, _BRANCHES))
    return bool(code.co_exceptiontable or branches > 1 or _CALLS.search(ops))


def _statement_starts(flow: Flow) -> Iterator[int]:
    """Yield where the statements begin that need a marker."""
    ops = flow.ops
    loops = _loops(flow)
    boundaries = [match.span() for match in _BOUNDARY.finditer(ops)]
    for loop in loops:
        boundaries = [span for span in boundaries if span[1] not in loop]
    targets = {jump.target for jump in flow.jumps.values()}
    ends = [start for _, start in boundaries[1:]] + [len(ops)]
    for (previous, start), end in zip(boundaries, ends, strict=False):
        if (
            _CALLS.search(ops, start, end)
            or ops[previous] in _BRANCHES
            or start in targets
            or ops[start] in _LEAVES_A_HANDLER
            # The annotations of a `def` are not worth a marker.
            or (_MAY_CALL.search(ops, start, end) and not _DEFINES.search(ops, start, end))
            or any(first <= start < last for first, last, _, _ in flow.handlers)
        ):
            yield start


def _loops(flow: Flow) -> list[range]:
    """Return the offsets that each loop repeats."""
    # From 3.12 the handlers stand at the end, and jump back without being loops.
    handlers = [] if PY311 else [target for _, _, target, _ in flow.handlers]
    first_handler = min(handlers, default=len(flow.ops))
    loops = []
    for jump in flow.jumps.values():
        if flow.ops[jump.at] in _ITERATES:
            loops.append(range(jump.start, jump.target))
        elif jump.target <= jump.at < first_handler and flow.depth(jump.at) is not None:
            loops.append(range(jump.target, jump.end))
    return loops


class Markers:
    """The markers of one body. `blocks` are to be inserted, and `guard` is called after that."""

    def __init__(self, draft: Draft, flag: str, recording: str) -> None:
        """`recording` is the attribute of the module's hidden global that the markers write to."""
        self._draft = draft
        self.flow = Flow(draft.original)
        self._holder = draft.name(shapes.hidden_global(flag))
        attribute = draft.name(recording)
        self.blocks = {
            offset: stubs.marker(self._holder, attribute, draft.const(key))
            for offset, key in marker_keys(draft.original, self.flow).items()
        }
        draft.stacksize += 2

    def guard(self, moved: Callable[[int], int]) -> None:
        """Have each marker swallow the NameError of a module that has emptied its own globals."""
        for offset, block in self.blocks.items():
            at, depth = moved(offset), self.flow.depth(offset) or 0
            read = size(load_global(self._holder))
            self._draft.cover((at, at + read, at + size(block) - 1, depth << 1))
