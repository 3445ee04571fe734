"""Finds the function bodies and literal tables that a text can be parsed without.

What is found here is only a guess from lines. It counts once the parser has read the text with
fillers in the gaps, and has met each filler in the place of a whole body or value.
"""

import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rewire._bytecode.definitions import Definition

_SMALLEST_TABLE = 1000
# A line that is indented, or starts with a closing bracket, cannot begin a top-level statement.
_SPACE = r"(?:[ \t]++|\#[^\n]*+|\n(?=[ \t\n#\])}]))*+"
_LITERAL_TOKEN = (
    r"""[-+,:()\[\]{}]++|\d[\w.]*+|(?:None|True|False)\b"""
    r"""|(?!\"\"\")"(?:[^"\\\n]++|\\.)*+"|(?!''')'(?:[^'\\\n]++|\\.)*+'"""
)
_TABLE = re.compile(
    rf"""^\w+(?:: [^=\n#'"]+)? = ([(\[{{](?:{_SPACE}(?:{_LITERAL_TOKEN}))*+)"""
    rf"(?<=[\])}}])(?={_SPACE}(?:\n|\Z))",
    re.MULTILINE,
)


class Gap(NamedTuple):
    """A statement whose body or value is left out. Lines count from 1."""

    first: int  # with its decorators
    last: int
    header_lines: int  # how many of its lines stay. None do in a table
    start: str  # what stays of a table's first line, or the indentation of a function
    end_column: int

    @property
    def is_table(self) -> bool:
        return not self.header_lines

    def moved_to(self, first: int) -> "Gap":
        return Gap(first, self.last + first - self.first, *self[2:])

    def lines_in(self, lines: list[str]) -> tuple[str, ...]:
        return tuple(lines[self.first - 1 : self.last])

    def filler(self) -> list[str]:
        """Return lines that end in the very column where the statement does, as its parents do."""
        count = self.last - self.first + 1 - self.header_lines
        if not self.is_table:
            return [""] * (count - 1) + [self.start.ljust(self.end_column - 1) + "0"]
        if count == 1:
            return [self.start + "(".ljust(self.end_column - len(self.start.encode()) - 1) + ")"]
        return [self.start + "(", *[""] * (count - 2), ")".rjust(self.end_column)]


def abridged(lines: list[str], gaps: Iterable[Gap]) -> str:
    """Return the text with fillers in its gaps. All that is left keeps its position."""
    kept = list(lines)
    for gap in gaps:
        kept[gap.first - 1 + gap.header_lines : gap.last] = gap.filler()
    return "\n".join(kept)


def tables_in(text: str) -> Iterator[Gap]:
    """Yield the large top-level assignments of nothing but literals. The text must be valid."""
    line, counted = 1, 0
    for match in _TABLE.finditer(text):
        start, end = match.span()
        if end - start >= _SMALLEST_TABLE and match[1][1:-1].strip():
            line += text.count("\n", counted, start)
            counted, last = start, line + text.count("\n", start, end)
            end_column = len(text[text.rfind("\n", 0, end) + 1 : end].encode())
            yield Gap(line, last, 0, text[start : match.start(1)], end_column)


def can_be_left_out(definition: Definition) -> bool:
    """Tell whether it is a function of a module or class that defines nothing itself."""
    is_def = definition.kind == "function" and not definition.is_lambda
    return is_def and not (definition.children or definition.is_local)


def function_gap(lines: list[str], first: int, line: int, last: int, end_column: int) -> Gap | None:
    """Return the gap of a function whose `def` is on `line`, if its body has lines of its own."""
    indentation = _indentation(lines[line - 1])
    if end_column < len(indentation) + 2 or lines[last - 1].endswith("\\"):
        return None
    open_brackets = 0
    for number in range(line, last):
        code = lines[number - 1].partition("#")[0].rstrip()
        open_brackets += code.count("(") - code.count(")")
        if not open_brackets:
            ends_header = code.endswith(":")
            return (
                Gap(first, last, number - first + 1, indentation, end_column)
                if ends_header
                else None
            )
    return None


def functions_in(parent: Definition, lines: list[str]) -> Iterator[Gap]:
    """Yield the gaps of a compiled module or class. An instruction spans each `def` that it has."""
    spans: dict[int, tuple[int, int]] = {}
    if any(map(can_be_left_out, parent.children)):
        for line, last, column, end_column in set(parent.code.co_positions()):
            if line and last and last > line and column is not None and end_column is not None:
                text = lines[line - 1]
                if text.startswith(("def ", "async def "), column) and not text[:column].strip():
                    spans[line] = max(spans.get(line, (0, 0)), (last, end_column))
    starts = sorted(spans)
    for child in parent.children:
        first = child.code.co_firstlineno
        if child.kind == "class":
            yield from functions_in(child, lines)
        elif can_be_left_out(child) and (at := bisect_left(starts, first)) < len(starts):
            if gap := function_gap(lines, first, starts[at], *spans[starts[at]]):
                if not _has_other_def(lines[first - 1 : starts[at] - 1]):
                    yield gap


def found_again(known: dict[tuple[str, ...], Gap], lines: list[str]) -> Iterator[Gap]:
    """Yield the gaps of statements whose lines are the same in another text."""
    lengths: dict[str, set[int]] = {}
    for text in known:
        lengths.setdefault(text[0], set()).add(len(text))
    taken = 0
    for index, line in enumerate(lines):
        if index >= taken and line in lengths:
            for length in sorted(lengths[line], reverse=True):
                gap = known.get(tuple(lines[index : index + length]))
                if gap and not _goes_on(lines, index + length, _indentation(line)):
                    yield gap.moved_to(index + 1)
                    taken = index + length
                    break


def _has_other_def(lines: list[str]) -> bool:
    """Tell a function of one line, which has no span, from the decorators of the next one."""
    return any(line.lstrip().startswith(("def", "async")) for line in lines)


def _indentation(line: str) -> str:
    return line[: len(line) - len(line.lstrip())]


def _goes_on(lines: list[str], start: int, indentation: str) -> bool:
    """Tell whether the next line of code is indented further."""
    for index in range(start, len(lines)):
        if (code := lines[index].lstrip()) and not code.startswith("#"):
            return len(lines[index]) - len(code) > len(indentation)
    return False
