"""Finding the heads of loops: the places where a back edge lands and a pass is about to begin.

At a head nothing of the next pass has run: no item is taken and no condition is tested. The stack
holds only what the blocks around the loop keep there, so a frame can go on in other code.
"""

import ast
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from operator import itemgetter
from types import CodeType
from typing import NamedTuple, cast

from rewire._bytecode.flow import Flow, any_of
from rewire._bytecode.ops import EXTENDED_ARG, PY311, opcodes

_ITERATES = opcodes("FOR_ITER", "GET_ANEXT")
_GOES_BACK = opcodes("JUMP_BACKWARD") | opcodes(
    *(f"POP_JUMP_BACKWARD_IF_{test}" for test in ("TRUE", "FALSE", "NONE", "NOT_NONE"))
)
_ITERATION = any_of(_ITERATES)
_BACK_EDGE = any_of(_GOES_BACK)
_GETS_ITERATOR = opcodes("GET_ITER", "GET_AITER")
_FOR_STATEMENT = re.compile(
    b"%b%b*%b"
    % (any_of(_GETS_ITERATOR).pattern, any_of({0, EXTENDED_ARG}).pattern, _ITERATION.pattern)
)
_SWAP = opcodes("SWAP")
_NOP = opcodes("NOP")
_STORE_AND_LOAD = opcodes("STORE_FAST_LOAD_FAST")
_LOADS_LOCAL = opcodes(
    *("LOAD_FAST", "LOAD_FAST_CHECK", "LOAD_FAST_LOAD_FAST"),
    *("LOAD_FAST_BORROW", "LOAD_FAST_BORROW_LOAD_FAST_BORROW"),
)
_LOADS_CONSTANT = opcodes("LOAD_CONST", "LOAD_SMALL_INT")
# Code that follows a loop inherits the location of the loop's condition when it has none.
_CLEANS_UP = _GOES_BACK | opcodes(
    *("CACHE", "EXTENDED_ARG", "NOP", "NOT_TAKEN", "POP_TOP", "POP_ITER", "POP_EXCEPT", "RERAISE"),
    *("RETURN_VALUE", "RETURN_CONST", "JUMP_FORWARD", "JUMP_BACKWARD_NO_INTERRUPT"),
    *("STORE_FAST", "STORE_NAME", "STORE_DEREF", "STORE_GLOBAL"),
    *("DELETE_FAST", "DELETE_NAME", "DELETE_DEREF", "DELETE_GLOBAL"),
)
_WHILE = re.compile(r"while\b")
_LINE = re.compile(r"^.*", re.MULTILINE)
_LONGEST_HEADER = 200

Position = tuple[int | None, int | None, int | None, int | None]
Span = tuple[tuple[int, int], tuple[int, int]]


class Head(NamedTuple):
    """The instruction with which a pass of a loop begins."""

    offset: int
    line: int  # some line of the loop's header
    depth: int
    fused: bool = False  # it lies between the two halves of a STORE_FAST_LOAD_FAST


class While(NamedTuple):
    """Where a `while` statement and its condition stand in the source."""

    line: int
    test: Span

    @property
    def header(self) -> range:
        return range(self.line, self.test[1][0] + 1)


def while_statements(text: str) -> list[While]:
    """Parse just the `while` headers: parsing the whole file would double a cold start."""
    found = []
    line, counted = 1, 0
    for match in _WHILE.finditer(text):
        line_start = text.rfind("\n", 0, match.start()) + 1
        indent = text[line_start : match.start()]
        if indent.strip(" \t\f"):
            continue
        line += text.count("\n", counted, line_start)
        counted = line_start
        lines = (each[0] for each in islice(_LINE.finditer(text, line_start), _LONGEST_HEADER))
        if test := _parse_test(lines, indent):
            start = (test.lineno + line - 2, test.col_offset)
            end = ((test.end_lineno or 0) + line - 2, test.end_col_offset or 0)
            found.append(While(line, (start, end)))
    return found


def _parse_test(lines: Iterable[str], indent: str) -> ast.expr | None:
    """Parse a header's condition; None if it only looks like one, as in a docstring."""
    text = "if 1:" if indent.rpartition("\f")[2] else ""
    for line in lines:
        text += "\n" + line
        unfinished = line.endswith("\\")
        for body in () if unfinished else (f"\n{indent} pass", ""):
            try:
                node = ast.parse(text + body).body[0]
            except SyntaxError as error:
                unfinished |= "never closed" in error.msg or "triple-quoted" in error.msg
            else:
                return cast(ast.While, node.body[0] if isinstance(node, ast.If) else node).test
        if not unfinished:
            break
    return None


class _Places:
    """Where a code object's instructions stand in the source. Columns cost most, so they wait."""

    def __init__(self, code: CodeType) -> None:
        self._code = code
        self._runs = list(code.co_lines())

    @cached_property
    def positions(self) -> list[Position]:
        return list(self._code.co_positions())

    def line(self, at: int) -> int | None:
        return self._runs[bisect_right(self._runs, 2 * at, key=itemgetter(1))][2]

    def units_on(self, lines: range) -> Iterator[int]:
        for start, end, line in self._runs:
            if line is not None and line in lines:
                yield from range(start >> 1, end >> 1)

    def select(self, whiles: Sequence[While]) -> list[While]:
        """Pick those of a file's `while` statements that have instructions here."""
        first = bisect_left(whiles, self._code.co_firstlineno, key=itemgetter(0))
        if first == len(whiles) or self._code.co_name == "<lambda>":  # which may be in a header
            return []
        lines = set(filter(None, map(itemgetter(2), self._runs)))
        last = bisect_right(whiles, max(lines, default=0), key=itemgetter(0))
        return [each for each in whiles[first:last] if not lines.isdisjoint(each.header)]


def may_loop(code: CodeType, whiles: Sequence[While]) -> bool:
    """Tell quickly whether there may be a loop, to spare most code the analysis of its flow."""
    ops = code.co_code[::2]
    if _FOR_STATEMENT.search(ops):
        return True
    return bool(whiles and _BACK_EDGE.search(ops) and _Places(code).select(whiles))


def find_heads(code: CodeType, flow: Flow, whiles: Sequence[While]) -> list[Head]:
    places = _Places(code)
    heads = list(_for_heads(flow, places))
    for statement in places.select(whiles):
        units = [at for at in places.units_on(statement.header) if flow.ops[at]]
        heads += _while_heads(flow, places.positions, statement, units)
    return sorted(heads)


def _span(position: Position) -> Span | None:
    line, end_line, column, end_column = position
    if line is None or end_line is None or column is None or end_column is None:
        return None
    return (line, column), (end_line, end_column)


def _within(position: Position, outer: Span | None) -> bool:
    inner = _span(position)
    return bool(inner and outer and outer[0] <= inner[0] and inner[1] <= outer[1])


def _for_heads(flow: Flow, places: _Places) -> Iterator[Head]:
    candidates = []
    comprehensions = []
    for match in _ITERATION.finditer(flow.ops):
        at = match.start()
        depth, line = flow.depth(at), places.line(at)
        if depth is None or line is None:
            continue
        before = flow.previous(at)
        gets_iterator = flow.ops[before] in _GETS_ITERATOR
        if gets_iterator:
            before = flow.previous(before)
        # An inlined comprehension swaps its new, empty result under the iterator.
        if not PY311 and flow.ops[before] in _SWAP:
            comprehensions.append((before, depth))
        elif gets_iterator:  # from 3.14 `any(x for ...)` and its like loop without one
            candidates.append(Head(flow.start(at), line, depth))
    for head in candidates:
        if not any(
            head.depth > depth
            and _within(places.positions[head.offset], _span(places.positions[at]))
            for at, depth in comprehensions
        ):
            yield head


def _while_heads(
    flow: Flow, positions: list[Position], statement: While, units: list[int]
) -> list[Head]:
    """Find the heads of a `while`. Before 3.14 its condition stands above and below the body."""
    testing = [at for at in units if _within(positions[at], statement.test)]
    first = next((at for at in testing if _starts_an_expression(flow, at)), None)
    if first is None:
        return _endless_heads(flow, positions, statement, units)
    kind = _LOADS_LOCAL if flow.ops[first] in _LOADS_LOCAL else {flow.ops[first]}
    heads = []
    for at in units:
        depth = flow.depth(at)
        if depth is None:
            continue
        if at in testing:
            if flow.ops[at] in kind and positions[at] == positions[first]:
                heads.append(Head(flow.start(at), statement.line, depth))
        elif flow.ops[at] in _STORE_AND_LOAD and flow.following(at) in testing:
            heads.append(Head(at, statement.line, depth - 1, fused=True))
    return heads


def _starts_an_expression(flow: Flow, at: int) -> bool:
    if flow.ops[at] in _LOADS_CONSTANT:
        following = flow.ops[flow.following(at)]
        return following not in _CLEANS_UP and following not in _LOADS_CONSTANT
    return flow.ops[at] not in _CLEANS_UP


def _endless_heads(
    flow: Flow, positions: list[Position], statement: While, units: list[int]
) -> list[Head]:
    """Find the heads of `while True`: a NOP above the body and the jumps back."""
    heads = []
    for at in units:
        depth = flow.depth(at)
        if depth is None or flow.ops[at] == EXTENDED_ARG:
            continue
        if flow.ops[at] in _GOES_BACK:
            target = flow.jumps[at].target
            if (positions[target][0] or statement.line) < statement.line:
                continue  # the back edge of a loop around this one
            if flow.opcode(target) in _ITERATES or (
                flow.ops[flow.previous(at)] in _NOP and (flow.previous(at) in units)
            ):
                continue
        elif flow.ops[at] not in _NOP:
            continue
        heads.append(Head(flow.start(at), statement.line, depth))
    # A body on the header's line brings jumps of its own, from the middle of expressions.
    has_body = any(flow.ops[at] not in _CLEANS_UP for at in units)
    shallowest = min((head.depth for head in heads), default=0)
    return [head for head in heads if not has_body or head.depth == shallowest]
