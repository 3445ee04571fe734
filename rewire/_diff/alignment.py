"""Pairs the statements of two versions of what one frame runs, in the order in which they stand."""

import ast
import re
from collections.abc import Hashable, Iterator, Set
from difflib import SequenceMatcher
from functools import cache, cached_property
from typing import NamedTuple

from rewire._bytecode.heads import Span
from rewire._diff import fingerprints
from rewire._diff.loops import pair_loops
from rewire._diff.names import Uses, uses_of
from rewire._diff.source import (
    Body,
    Loop,
    ScopeNode,
    Source,
    blocks,
    first_line,
    last_line,
    without_docstring,
    without_hint,
)

_TOKEN = re.compile(r"\w+|\S")
_LEAST_LIKENESS = 0.4
_MOST_COMPARED = 2500


class Level(NamedTuple):
    """Where a statement stands: in which block of which compound statement, or of the body."""

    parent: ast.AST
    field: str
    block: list[ast.stmt]
    position: int

    @property
    def node(self) -> ast.stmt:
        return self.block[self.position]

    @property
    def arm(self) -> int:
        """The number of the block among its parent's blocks of the same field."""
        siblings = (block for field, block in blocks(self.parent) if field == self.field)
        return next(n for n, block in enumerate(siblings) if block[-1] is self.block[-1])


def is_compound(node: ast.stmt) -> bool:
    return not isinstance(node, ScopeNode) and any(blocks(node))


def span_of(node: ast.stmt) -> Span:
    column = node.col_offset if first_line(node) == node.lineno else 0
    return (first_line(node), column), (last_line(node), node.end_col_offset or 0)


def header_parts(node: ast.stmt) -> list[ast.AST]:
    """List what a statement itself evaluates and binds, leaving out the blocks in it."""
    if not is_compound(node):
        return [node]
    parts: list[ast.AST] = [n for n in ast.iter_child_nodes(node) if isinstance(n, ast.expr)]
    parts += getattr(node, "items", ())
    for case in getattr(node, "cases", ()):
        parts += filter(None, (case.pattern, case.guard))
    return parts


def does_nothing(node: ast.stmt) -> bool:
    plain = without_hint(node)
    is_constant = isinstance(plain, ast.Expr) and isinstance(plain.value, ast.Constant)
    return is_constant or isinstance(plain, ast.Global | ast.Nonlocal | ast.Pass)


def descendants(node: ast.stmt) -> Iterator[ast.stmt]:
    """Yield a statement and those in its blocks, but not what a function or class holds."""
    yield node
    if is_compound(node):
        for _, block in blocks(node):
            for child in block:
                yield from descendants(child)


class Statements:
    """The statements that one frame runs, in source order, and where each of them stands."""

    def __init__(self, source: Source, body: Body) -> None:
        self.source = source
        self.body = body
        self.top = without_docstring(body.body)
        self.level: dict[ast.stmt, Level] = {}
        self.uses = cache(lambda node: uses_of(*header_parts(node)))
        self._add(body, "body", self.top)

    def _add(self, parent: ast.AST, field: str, block: list[ast.stmt]) -> None:
        for position, node in enumerate(block):
            self.level[node] = Level(parent, field, block, position)
            if is_compound(node):
                for inner_field, inner in blocks(node):
                    self._add(node, inner_field, inner)

    def levels(self, node: ast.stmt) -> list[Level]:
        """List the levels that lead to a statement, from the body inwards."""
        level = self.level[node]
        if isinstance(level.parent, ast.stmt) and level.parent is not self.body:
            return [*self.levels(level.parent), level]
        return [level]

    def loops_around(self, node: ast.stmt) -> list[Loop]:
        """List the loops that repeat a statement, from the outside in."""
        parents = (level.parent for level in self.levels(node) if level.field == "body")
        return [parent for parent in parents if isinstance(parent, Loop)]

    def at(self, span: Span) -> ast.stmt | None:
        """Find the innermost statement that holds a piece of source."""
        for node in reversed(self.level):
            start, end = span_of(node)
            if start <= span[0] and span[1] <= end:
                return node
        return None

    def before(self, node: ast.stmt) -> list[ast.stmt]:
        """List what stands before a statement in the blocks that lead to it."""
        return [each for level in self.levels(node) for each in level.block[: level.position]]

    @cached_property
    def all_uses(self) -> Uses:
        return uses_of(*self.top)


class Alignment:
    """Says which new statement continues each old one."""

    def __init__(
        self, old: Statements, new: Statements, missed: Set[Hashable] = frozenset()
    ) -> None:
        """`missed` are the actions of old statements that the frame went past without running."""
        self.old, self.new, self.missed = old, new, missed
        loops = pair_loops(old.source, old.body, new.source, new.body)
        self.earlier: dict[ast.stmt, ast.stmt] = dict(loops.items())
        numbers = {node: n for n, pair in enumerate(loops.items()) for node in pair}
        before, after = list(old.level), list(new.level)
        keys = [[numbers.get(n, _key(n)) for n in side] for side in (before, after)]  # type: ignore[call-overload]
        for tag, a, b, c, d in SequenceMatcher(
            None, keys[0], keys[1], autojunk=False
        ).get_opcodes():
            if tag == "equal":
                self.earlier.update(zip(after[c:d], before[a:b], strict=True))
            elif tag == "replace":
                olds, news = before[a:b], after[c:d]
                self._pair_edited(
                    *([n for n in s if not isinstance(n, Loop)] for s in (olds, news))
                )
        self.later = {earlier: node for node, earlier in self.earlier.items()}
        self.is_changed = cache(self._is_changed)

    def _pair_edited(self, olds: list[ast.stmt], news: list[ast.stmt]) -> None:
        """Pair the most alike, and then those on either side of them."""
        if not olds or not news or len(olds) * len(news) > _MOST_COMPARED:
            return
        scored = [
            (self._likeness(old, new), -i, -j)
            for i, old in enumerate(olds)
            for j, new in enumerate(news)
            if _kind(old) == _kind(new)
        ]
        likeness, i, j = max(scored, default=(-1, 0, 0))
        # One statement in the place of one other is its edit, however little they have in common.
        if likeness >= _LEAST_LIKENESS or len(scored) == 1:
            self.earlier[news[-j]] = olds[-i]
            self._pair_edited(olds[:-i], news[:-j])
            self._pair_edited(olds[1 - i :], news[1 - j :])

    def _likeness(self, old: ast.stmt, new: ast.stmt) -> float:
        def tokens(source: Source, node: ast.stmt) -> list[str]:
            is_simple = not any(blocks(node))
            return _TOKEN.findall(source.text_of(node) if is_simple else source.headline(node))[
                :200
            ]

        return SequenceMatcher(
            None, tokens(self.old.source, old), tokens(self.new.source, new), autojunk=False
        ).ratio()

    def was_missed(self, node: ast.stmt) -> bool:
        return bool(self.missed) and action(node) in self.missed

    def _is_changed(self, node: ast.stmt) -> bool:
        """Tell whether a new statement, its blocks aside, does something that no old one did."""
        earlier = self.earlier.get(node)
        if does_nothing(node) or isinstance(node, ast.Try | ast.TryStar):
            return False
        if earlier is None or self.was_missed(node):
            return True
        if isinstance(node, ScopeNode):
            if self.new.source.text_of(node) == self.old.source.text_of(earlier):
                return False
            return fingerprints.as_statement(node) != fingerprints.as_statement(earlier)
        return action(node) != action(earlier)


def action(node: ast.stmt) -> Hashable:
    """Return what is equal for two statements that do the same, their blocks aside."""
    if is_compound(node):
        return type(node).__name__, fingerprints.as_statement(header_parts(node))
    return fingerprints.as_statement(without_hint(node))


def _key(node: ast.stmt) -> Hashable:
    if isinstance(node, Loop):
        return node  # no loop of the other side continues it
    return node.name if isinstance(node, ScopeNode) else action(node)


def _kind(node: ast.stmt) -> object:
    """Return what two statements must share for one to be an edit of the other."""
    return (
        type(node) if any(blocks(node)) or isinstance(node, ast.Import | ast.ImportFrom) else None
    )
