"""Compares two compilations of a module line by line, where one of them has no source."""

import dis
from collections import defaultdict
from collections.abc import Hashable, Iterator
from difflib import SequenceMatcher
from types import CodeType

from rewire._bytecode import shapes

_LAYOUT = {"NOP", "EXTENDED_ARG", "RESUME", "RETURN_CONST", "RETURN_VALUE", "NOT_TAKEN"}
# The compiler stores these in each class. They change with the lines and the methods' bodies.
_BOOKKEEPING = ("__firstlineno__", "__static_attributes__", "__classcell__", "__classdictcell__")


def instructions_by_line(code: CodeType) -> dict[int, list[dis.Instruction]]:
    """Group what a module and its class bodies do by line. Functions' bodies are left out."""
    lines: dict[int, list[dis.Instruction]] = defaultdict(list)
    for body in _bodies(code):
        instructions = [
            each for each in dis.get_instructions(body) if each.opname != "EXTENDED_ARG"
        ]
        for each, following in zip(instructions, [*instructions[1:], None], strict=True):
            if following and following.opname == "RETURN_VALUE":
                continue
            if any(_is_bookkeeping(one) for one in (each, following) if one):
                continue
            if each.opname not in _LAYOUT and each.positions and each.positions.lineno:
                lines[each.positions.lineno].append(each)
    return dict(sorted(lines.items()))


def _bodies(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in shapes.nested(code):
        is_comprehension = inner.co_name[0] == "<" and inner.co_name != "<lambda>"
        if is_comprehension or not inner.co_flags & shapes.OPTIMIZED:
            yield from _bodies(inner)


def _is_bookkeeping(instruction: dis.Instruction) -> bool:
    return instruction.opname == "STORE_NAME" and instruction.argval in _BOOKKEEPING


def _meaning(instruction: dis.Instruction) -> Hashable:
    value = instruction.argval
    if instruction.opcode in dis.hasjrel:
        return instruction.opname
    return instruction.opname, value.co_name if type(value) is CodeType else constant_key(value)


def constant_key(value: object) -> Hashable:
    """Return what is equal for equal constants, and tells 1 from 1.0 and from True."""
    if type(value) is tuple:
        return tuple(map(constant_key, value))
    if type(value) is frozenset:
        return frozenset(map(constant_key, value))
    return value if type(value) is str else (type(value).__name__, repr(value))


class LineDiff:
    """Tells which lines of a module's top level and classes do something else than before."""

    def __init__(self, old: CodeType, new: CodeType) -> None:
        before, after = instructions_by_line(old), instructions_by_line(new)
        old_lines, new_lines = list(before), list(after)
        self.changed: set[int] = set()
        """The new lines that the old code lacks."""
        self.has_deletions = False
        self.successors: dict[int, list[int]] = {}
        """For each old line, the new ones that stand in its place, or else the next."""
        was, now = [[tuple(map(_meaning, line)) for line in s.values()] for s in (before, after)]
        for tag, a, b, c, d in SequenceMatcher(None, was, now, autojunk=False).get_opcodes():
            if tag == "equal":
                pairs = zip(old_lines[a:b], new_lines[c:d], strict=True)
                self.successors |= {line: [later] for line, later in pairs}
            else:
                self.changed.update(new_lines[c:d])
                self.has_deletions |= b - a > d - c
                self.successors |= dict.fromkeys(old_lines[a:b], new_lines[c : max(d, c + 1)])
