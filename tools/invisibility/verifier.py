"""Checks rewritten code against the compiler's own, sharing no logic with the rewriter.

It decodes both, follows the rewritten code as it runs while no flag is set, and expects to meet
the original instructions with their locations, jump targets and handlers.
"""

import ast
import dis
import graphlib
import warnings
from bisect import bisect_left
from collections.abc import Iterator
from inspect import CO_OPTIMIZED
from itertools import pairwise
from types import CodeType
from typing import Any, NamedTuple

from rewire._loading.instrument import instrument
from rewire._loading.registry import Rewriting

JUMPS = frozenset(dis.hasjrel)
NO_NEXT = {
    *("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE"),
    *("JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT"),
}
COMPREHENSIONS = ast.ListComp, ast.SetComp, ast.DictComp
UNCHANGED = """
    co_name co_qualname co_filename co_firstlineno co_flags co_argcount co_posonlyargcount
    co_kwonlyargcount co_varnames co_cellvars co_freevars
"""


class Fault(Exception):
    """Raised where rewritten code differs from what is allowed."""

    pass


def require(condition: object, problem: str, *where: object) -> None:
    if not condition:
        raise Fault(" ".join((problem, *map(str, where))))


class Instruction(NamedTuple):
    """One decoded instruction, with its prefixes and caches folded in."""

    name: str
    arg: int
    position: tuple[Any, ...]
    target: int | None  # an index among the instructions
    handler: tuple[int, int, bool] | None  # an index, the stack depth, and "push lasti"


def decode(code: CodeType) -> list[Instruction]:
    raw, positions = code.co_code, list(code.co_positions())
    require(len(positions) == len(raw) // 2, "the location table has another length than the code")
    found, starts = [], []
    arg, start = 0, None
    for unit, opcode in enumerate(raw[::2]):
        if opcode:
            arg, start = arg << 8 | raw[2 * unit + 1], unit if start is None else start
            require(opcode != dis.EXTENDED_ARG or arg > 0, "a debug build aborts at prefix", unit)
            if opcode != dis.EXTENDED_ARG:
                require(positions[start] == positions[unit], "a prefix has its own location:", unit)
                found.append((opcode, arg, unit))
                starts.append(start)
                arg, start = 0, None
    starts.append(len(raw) // 2)
    index_at = {unit: index for index, unit in enumerate(starts)}
    handlers: list[Any] = [None] * len(found)
    entries = dis.Bytecode(code).exception_entries if code.co_exceptiontable else []
    require(all(a.end <= b.start for a, b in pairwise(entries)), "handlers are out of order")
    for entry in entries:
        first, last, to = (index_at.get(offset // 2) for offset in entry[:3])
        require(None not in (first, last, to), "a handler splits an instruction:", entry)
        handlers[first:last] = [(to, entry.depth, entry.lasti)] * (last - first)
    instructions = []
    for index, (opcode, arg, unit) in enumerate(found):
        name, target = dis.opname[opcode], None
        if opcode in JUMPS:
            backward = "BACKWARD" in name or name == "END_ASYNC_FOR"
            target = index_at.get(starts[index + 1] + (-arg if backward else arg), len(found))
            require(target < len(found), "a jump misses every instruction:", unit)
        instructions.append(Instruction(name, arg, positions[unit], target, handlers[index]))
    return instructions


def stack_depths(instructions: list[Instruction]) -> dict[int, int]:
    """Find the depth before each reachable instruction, which every path must agree on."""
    depths: dict[int, int] = {}
    todo = [(0, 0)]
    while todo:
        index, depth = todo.pop()
        if index in depths:
            require(depths[index] == depth, "paths disagree about the stack depth at", index)
            continue
        require(depth >= 0 and index < len(instructions), "the stack or the code ends at", index)
        depths[index] = depth
        name, arg, _, target, handler = instructions[index]
        opcode = dis.opmap[name]
        operand = arg if opcode >= dis.HAVE_ARGUMENT else None
        if handler:
            todo.append((handler[0], handler[1] + handler[2] + 1))
        if target is not None and name != "END_ASYNC_FOR":  # whose target is only a label
            todo.append((target, depth + dis.stack_effect(opcode, operand, jump=True)))
        if name == "RETURN_GENERATOR":  # the value that it is first sent
            todo.append((index + 1, depth + 1))
        elif name not in NO_NEXT:
            todo.append((index + 1, depth + dis.stack_effect(opcode, operand, jump=False)))
    return depths


class Comparison:
    """Compares one function or module before and after rewriting."""

    def __init__(self, original: CodeType, rewritten: CodeType) -> None:
        self.original, self.rewritten = original, rewritten
        self.old, self.new = decode(original), decode(rewritten)
        self.depths = stack_depths(self.new)
        self.kept: list[int] = []  # where each original instruction is now
        self.checks: dict[int, int] = {}  # from the original instruction that follows one
        self.prologues = 0
        names = enumerate(rewritten.co_names)
        self._holder = next((n for n, name in names if name.startswith("__rewire_")), None)
        self._align()

    def _reads_flag(self, index: int) -> bool:
        name, arg = self.new[index][:2]
        return name == "LOAD_GLOBAL" and self.rewritten.co_names[arg >> 1].startswith("__changed_")

    def _skip_additions(self, index: int) -> int:
        while True:
            here = self.new[index]
            if here.name == "LOAD_CONST" and here.arg >= len(self.original.co_consts):
                end = next(n for n in range(index, index + 6) if self.new[n].name == "POP_TOP") + 1
            elif here.name == "LOAD_GLOBAL" and here.arg >> 1 == self._holder:
                marker = self.new[index : index + 6]
                require(len({each.position for each in marker}) == 1, "a marker has its own line")
                index += 5
                continue
            elif not self._reads_flag(index):
                return index
            elif self.new[index + 3].name == "LOAD_CONST":
                end = self.new[index + 1].target
            else:
                self.checks[len(self.kept)] = index
                index = self.new[index + 1].target
                continue
            require(all(each.position[0] is None for each in self.new[index:end]), "a line shows")
            self.prologues += 1
            index = end

    def _align(self) -> None:
        index = 0
        for old in self.old:
            index = self._skip_additions(index)
            new = self.new[index]
            if old.name == "STORE_FAST_LOAD_FAST" and new.name == "STORE_FAST":
                index = self._skip_additions(index + 1)
                load = self.new[index]
                new = new._replace(name=f"STORE_FAST_{load.name}", arg=new.arg << 4 | load.arg)
            same_arg = old.arg == new.arg or old.target is not None
            require(old.name == new.name and same_arg, "an instruction changed:", old, new)
            require(old.position == new.position, "a location changed:", old, new)
            self.kept.append(index)
            index += 1
        is_class = not self.original.co_flags & CO_OPTIMIZED and self.original.co_name != "<module>"
        require(self.prologues == (not is_class), "prologues:", self.prologues)

    def check_edges(self) -> None:
        for old, index in zip(self.old, self.kept, strict=True):
            new = self.new[index]
            target = new.target and bisect_left(self.kept, new.target)
            handler = new.handler and (bisect_left(self.kept, new.handler[0]), *new.handler[1:])
            require(target == old.target, "a jump changed:", old)
            require(handler == old.handler, "a handler changed:", old)

    def check_stack(self) -> None:
        spare = self.original.co_stacksize - max(stack_depths(self.old).values())
        needed = max(self.depths.values()) + min(spare, 0)
        require(needed <= self.rewritten.co_stacksize, "the stack is too small")
        originals = set(self.kept)
        for index, depth in self.depths.items():
            if (handler := self.new[index].handler) and index not in originals:
                require(handler[1] <= depth, "a handler needs more than the stack holds at", index)

    def check_loops(self, syntax: "Syntax") -> None:
        """Require a check on every way round a loop statement, and none in a comprehension."""
        for index in self.checks.values():
            site = next(each for each in self.new[index:] if each.name == "LOAD_CONST")
            line, _, _, depth = self.rewritten.co_consts[site.arg]
            require(line in syntax.header_lines, "a check belongs to no loop: line", line)
            require(depth == self.depths.get(index), "a check is wrong about the depth:", line)
        if not any("BACKWARD" in each.name for each in self.old):
            return
        checks = set(self.checks.values())
        edges = {}
        for index in self.depths.keys() - checks:
            name, _, position, target, handler = self.new[index]
            if name == "END_ASYNC_FOR" or (target and self.new[target].name == "SEND"):
                target = None
            elif "BACKWARD" in name and syntax.in_expression(position, self.new[target].position):
                require(target not in checks, "a comprehension has a check:", position)
                target = None
            following = None if name in NO_NEXT else index + 1
            if index <= self.kept[-1]:
                edges[index] = {following, target, handler and handler[0]} - {None}
        try:
            graphlib.TopologicalSorter(edges).prepare()
        except graphlib.CycleError as error:
            lines = {self.new[index].position[0] for index in error.args[1]} - {None}
            raise Fault(f"a loop has no check: lines {sorted(lines)}") from None


class Syntax:
    """Where the loop statements and the looping expressions of a source stand."""

    def __init__(self, source: bytes) -> None:
        self.header_lines: set[int] = set()
        self._looping_expressions = []
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.For | ast.AsyncFor | ast.While):
                last = node.test if isinstance(node, ast.While) else node.iter
                self.header_lines.update(range(node.lineno, last.end_lineno + 1))
            elif isinstance(node, COMPREHENSIONS) or _consumes_generator(node):
                span = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
                self._looping_expressions.append(span)

    def in_expression(self, *positions: tuple[Any, ...]) -> bool:
        known = [position for position in positions if None not in position]
        return bool(known) and any(
            all(start <= (p[0], p[2]) and (p[1], p[3]) <= end for p in known)
            for start, end in self._looping_expressions
        )


def _consumes_generator(node: ast.AST) -> bool:
    """Tell whether this is like `any(x for ...)`, which 3.14 compiles to a loop."""
    return isinstance(node, ast.Call) and [type(arg) for arg in node.args] == [ast.GeneratorExp]


def pairs(original: CodeType, rewritten: CodeType) -> Iterator[tuple[CodeType, CodeType]]:
    yield original, rewritten
    for old, new in zip(original.co_consts, rewritten.co_consts, strict=False):
        if type(old) is CodeType:
            yield from pairs(old, new)


def verify_code(original: CodeType, rewritten: CodeType, syntax: Syntax) -> None:
    for name in UNCHANGED.split():
        require(getattr(original, name) == getattr(rewritten, name), "changed:", name)
    require(rewritten.co_names[: len(original.co_names)] == original.co_names, "names changed")
    for old, new in zip(original.co_consts, rewritten.co_consts, strict=False):
        same = type(old) is type(new) and (old == new or repr(old) == repr(new))
        require(same or type(old) is CodeType, "a constant changed")
    name = original.co_name
    is_helper = name.startswith("<") or name == "__annotate__"
    if name in ("<module>", "<lambda>") or (original.co_flags & CO_OPTIMIZED and not is_helper):
        comparison = Comparison(original, rewritten)
        comparison.check_edges()
        comparison.check_stack()
        comparison.check_loops(syntax)
    elif not original.co_flags & CO_OPTIMIZED:  # a class body, whose loops do not switch
        comparison = Comparison(original, rewritten)
        comparison.check_edges()
        comparison.check_stack()
    else:
        for part in "co_code", "co_linetable", "co_exceptiontable":
            require(getattr(original, part) == getattr(rewritten, part), "changed:", part)


def verify(source: bytes, filename: str) -> tuple[int, list[str]]:
    """Return how many code objects a file has, and their faults."""
    with warnings.catch_warnings(action="ignore"):
        try:
            original = compile(source, filename, "exec", dont_inherit=True)
        except (SyntaxError, ValueError):
            return 0, []
        syntax = Syntax(source)
        try:
            rewritten = instrument(source, filename, Rewriting())[0]
        except Exception as error:
            return 1, [f"{filename}: rewriting raised {error!r}"]
        faults = []
        both = list(pairs(original, rewritten))
        for old, new in both:
            try:
                verify_code(old, new, syntax)
            except Fault as fault:
                faults.append(f"{filename}:{old.co_firstlineno}: {old.co_qualname}: {fault}")
    return len(both), faults
