"""Where a frame that is inside a loop of an old version goes on in the newest one."""

import ast
import copy
from collections.abc import Hashable, Iterator
from dataclasses import dataclass

from rewire._diff import fingerprints
from rewire._diff.names import uses_of
from rewire._diff.pairing import pair
from rewire._diff.renames import renamed_variables
from rewire._diff.source import (
    Body,
    FunctionNode,
    Loop,
    ScopeNode,
    Source,
    blocks,
    first_line,
    last_line,
    statements,
    without_docstring,
    without_hint,
)

# A compound statement, the field and the block of it that lead to a loop, and the position there.
Level = tuple[ast.AST, str, list[ast.stmt], int]


class NoSwitch(Exception):
    """Raised with the reason why a frame cannot go on in the new code."""


@dataclass(frozen=True)
class Switch:
    """How a frame in an old loop goes on in the new one."""

    old_loop: Loop
    loop: Loop
    outermost: ast.stmt  # the loop from which on everything is new code
    old_outermost: ast.stmt
    renamed: dict[str, str]  # the old names of variables, by their new ones
    above: list[ast.stmt]  # what stands before the loop, in the blocks around it
    old_above: list[ast.stmt]
    in_finally: bool
    handling: bool  # whether an exception may be being handled
    kept_iterators: list[ast.stmt]  # loops that would now iterate over something else

    def carried_over(self) -> set[str]:
        """New variables that the loop reads before it assigns them, as it would a `previous`."""
        old = uses_of(self.old_outermost, *self.old_above).binds
        first = [getattr(self.loop, "test", None), getattr(self.loop, "target", None)]
        early: set[str] = set()
        _follow(self.loop.body, uses_of(*first).binds, early)
        return early & uses_of(self.outermost).binds - old

    def new_names(self) -> set[str]:
        return uses_of(*self.above).binds - uses_of(*self.old_above).binds

    def assigning(self, names: set[str]) -> list[ast.stmt]:
        """The statements above the loop that give those names their values."""
        return _pruned(self.above, names)

    def not_run(self, computed: set[str]) -> list[ast.stmt]:
        """New or edited statements above the outermost loop, which this frame has passed."""
        passed = {fingerprints.as_statement(without_hint(node)) for node in self.old_above}
        return [
            node
            for node in self.above
            if node.lineno < self.outermost.lineno
            and fingerprints.as_statement(without_hint(node)) not in passed
            and not _pruned([node], computed | self.renamed.keys())
            and not isinstance(node, ast.Global | ast.Nonlocal | ast.Pass)
        ]


def header_lines(loop: Loop) -> range:
    last = loop.test if isinstance(loop, ast.While) else loop.iter
    return range(loop.lineno, last_line(last) + 1)


def loop_at(source: Source, line: int) -> tuple[Body, Loop] | None:
    """The innermost loop around a line, and the function or module whose frame runs it."""
    body: Body = source.tree
    found = None
    for node, field, _, _ in _levels(source.tree, line):
        if isinstance(node, FunctionNode):
            body, found = node, None
        elif isinstance(node, Loop) and field == "body":
            found = node
    for node in statements(body.body, into_scopes=False):
        if isinstance(node, Loop) and line in header_lines(node):
            found = node
    return (body, found) if found else None


def loops_around(body: Body, loop: Loop) -> list[Loop]:
    """From the inside out."""
    levels = _stacked(list(_levels(body, loop.lineno, stop=loop)))
    return [node for node, *_ in reversed(levels) if isinstance(node, Loop)]


def plan_switch(old: Source, old_body: Body, old_loop: Loop, new: Source, body: Body) -> Switch:
    if type(old_body) is not type(body):
        raise NoSwitch("it is another kind of function now")
    pairs = _pair_loops(old, old_body, new, body)
    loop = next((later for later, earlier in pairs.items() if earlier is old_loop), None)
    if loop is None:
        raise NoSwitch("the loop that it is in is gone, or has other items under other names")
    old_levels = list(_levels(old_body, old_loop.lineno, stop=old_loop))
    levels = list(_levels(body, loop.lineno, stop=loop))
    old_frames, frames = _stacked(old_levels), _stacked(levels)
    if len(old_frames) != len(frames) or not all(
        _same_block(before, after, pairs) for before, after in zip(old_frames, frames, strict=True)
    ):
        raise NoSwitch("the blocks around its loop changed")
    nest = [*(node for node, *_ in frames if isinstance(node, Loop)), loop]
    kept = [node for node in nest if _iterates_differently(pairs[node], node)]
    fields = {field for _, field, _, _ in frames}
    return Switch(
        old_loop,
        loop,
        outermost=nest[0],
        old_outermost=pairs[nest[0]],
        renamed=renamed_variables(
            old_body, body, _above(old_levels), _above(levels), {n: pairs[n] for n in nest}
        ),
        above=_above(levels),
        old_above=_above(old_levels),
        in_finally="finalbody" in fields,
        handling=bool(fields & {"handlers", "finalbody"}),
        kept_iterators=list(kept),
    )


def _levels(parent: ast.AST, line: int, stop: ast.stmt | None = None) -> Iterator[Level]:
    for field, block in blocks(parent):
        for position, node in enumerate(block):
            if first_line(node) <= line <= last_line(node):
                yield parent, field, block, position
                if node is not stop:
                    yield from _levels(node, line, stop)
                return


def _stacked(levels: list[Level]) -> list[Level]:
    """The levels that keep something on the stack or have something to do on the way out."""
    return [
        level
        for level in levels[1:]
        if not isinstance(level[0], ast.If | ast.Match)
        and not (isinstance(level[0], Loop) and level[1] == "orelse")
    ]


def _same_block(old: Level, new: Level, pairs: dict[Loop, Loop]) -> bool:
    before, after = old[0], new[0]
    if type(before) is not type(after) or old[1] != new[1]:
        return False
    if isinstance(after, Loop):
        return pairs.get(after) is before
    if isinstance(before, ast.With | ast.AsyncWith) and isinstance(after, ast.With | ast.AsyncWith):
        return fingerprints.header(before) == fingerprints.header(after)
    return True


def _iterates_differently(old: Loop, new: Loop) -> bool:
    if isinstance(old, ast.While) or isinstance(new, ast.While):
        return False
    return fingerprints.as_statement(old.iter) != fingerprints.as_statement(new.iter)


def _above(levels: list[Level]) -> list[ast.stmt]:
    above = []
    for parent, _, block, position in levels:
        before = block[:position]
        above += without_docstring(before) if isinstance(parent, Body) else before
    return above


def _follow(block: list[ast.stmt], assigned: set[str], early: set[str]) -> set[str] | None:
    """Collect in `early` what may be read unassigned. Return what is assigned; None after a jump.

    Only an `if` counts as doubtful. To doubt every inner loop and `try` would stop most switches.
    """
    assigned = set(assigned)
    under: dict[Hashable, set[str]] = {}  # what is assigned whenever a condition holds
    for node in block:
        if isinstance(node, ScopeNode) or not any(blocks(node)):
            uses = uses_of(node)
            early |= uses.read_names - assigned
            assigned |= uses.binds
            if isinstance(node, ast.Break | ast.Continue | ast.Return | ast.Raise):
                return None
            continue
        parts = [each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr)]
        patterns = [case.pattern for case in getattr(node, "cases", ())]
        uses = uses_of(*parts, *patterns, *getattr(node, "items", ()))
        assigned |= uses.binds
        early |= uses.read_names - assigned
        if isinstance(node, ast.If):
            test = fingerprints.fingerprint(node.test)
            body = _follow(node.body, assigned | under.get(test, set()), early)
            orelse = _follow(node.orelse, assigned, early)
            under[test] = body or set()
            ends = [end for end in (body, orelse) if end is not None]
            assigned = set.intersection(*ends) if ends else assigned
        else:
            for _, inner in blocks(node):
                assigned = _follow(inner, assigned, early) or assigned
    return assigned


def _pruned(block: list[ast.stmt], names: set[str]) -> list[ast.stmt]:
    kept: list[ast.stmt] = []
    for node in block:
        uses = uses_of(node)
        if names.isdisjoint(uses.binds | uses.filled_names):
            continue
        if isinstance(node, ast.If):
            # Its other statements may be old ones, which must not run again.
            node = copy.copy(node)
            node.body = _pruned(node.body, names) or [ast.copy_location(ast.Pass(), node)]
            node.orelse = _pruned(node.orelse, names)
        kept.append(node)
    return kept


def _pair_loops(old: Source, old_body: Body, new: Source, body: Body) -> dict[Loop, Loop]:
    before, after = _loops(old_body), _loops(body)
    nesting = before | after

    def text(loop: Loop) -> str:
        return (old if loop in before else new).surroundings(loop)

    def target(loop: Loop) -> Hashable:
        return type(loop).__name__, fingerprints.fingerprint(getattr(loop, "target", None))

    def source(loop: Loop) -> Hashable:
        return type(loop).__name__, fingerprints.fingerprint(getattr(loop, "iter", None))

    keys = [
        lambda loop: (nesting[loop], fingerprints.fingerprint(loop)),
        lambda loop: (nesting[loop], fingerprints.header(loop)),
        fingerprints.header,
        lambda loop: (nesting[loop], target(loop)),
        lambda loop: (nesting[loop], source(loop)),
    ]
    return pair(list(before), list(after), keys, text)


def _loops(parent: ast.AST, nesting: int = 0) -> dict[Loop, int]:
    found: dict[Loop, int] = {}
    for _, block in blocks(parent):
        for node in block:
            if isinstance(node, Loop):
                found[node] = nesting
            if not isinstance(node, ScopeNode):
                found |= _loops(node, nesting + isinstance(node, Loop))
    return found
