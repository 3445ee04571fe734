"""Parses a text. The body or value in a gap is only parsed when something first reads it."""

import ast
import re
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rewire._diff.gaps import Gap, abridged
from rewire._model import recursion


class WrongGap(Exception):
    """Raised if what looked like a body or a value is none, as in a string."""


@contextmanager
def without_warnings(filename: str = "", message: str = "") -> Iterator[None]:
    """Ignore some warnings. Unlike catch_warnings, this leaves other threads' filters alone."""
    module = re.compile(re.escape(filename.removesuffix(".py")))
    entry = ("ignore", re.compile(re.escape(message)), Warning, module, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)


class Parser:
    """Parses the parts of one file, and makes room on the stack for walking them."""

    def __init__(self, filename: str) -> None:
        self.filename = filename
        self.depth = 0
        """How deep the syntax so far is nested, roughly."""
        self._lines: list[str] = []

    def parse(self, source: str | bytes) -> ast.Module:
        try:
            tree = ast.parse(source, self.filename)
        except RecursionError:  # the compiler may accept more than this deep in a call
            recursion.make_room(sys.getrecursionlimit())
            tree = ast.parse(source, self.filename)
        self.depth = max(self.depth, _depth(tree))
        recursion.make_room(self.depth)
        return tree

    def parse_around(self, lines: list[str], gaps: Collection[Gap]) -> ast.Module:
        """Return the tree of the whole text, having parsed all but its gaps."""
        self._lines = lines
        with without_warnings(self.filename):
            tree = self.parse(abridged(lines, gaps))
        waiting = {gap.last: gap for gap in gaps}
        todo: list[Any] = list(tree.body)
        while todo and waiting:
            node = todo.pop()
            gap = waiting.get(getattr(node, "end_lineno", 0))
            if gap and _is_filled(node, gap):
                del waiting[gap.last]
                delattr(node, _field_of(gap))
                node._unread, node.__class__ = (self, gap), _UNREAD[type(node)]
            elif not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                for field in ("body", "handlers", "cases", "orelse", "finalbody"):
                    todo += getattr(node, field, ())
        if waiting:
            raise WrongGap
        return tree

    def parse_gap(self, gap: Gap) -> Any:
        is_indented = bool(gap.start) and not gap.is_table
        above = "\n" * (gap.first - 2) + "if 1:\n" if is_indented else "\n" * (gap.first - 1)
        with without_warnings(self.filename):
            node: Any = self.parse(above + "\n".join(gap.lines_in(self._lines)) + "\n").body[0]
        return getattr(node.body[0] if is_indented else node, _field_of(gap))


def _field_of(gap: Gap) -> str:
    return "value" if gap.is_table else "body"


def _is_filled(node: ast.AST, gap: Gap) -> bool:
    """Tell whether it is the statement of a gap, with nothing but the filler in that."""
    match node:
        case ast.Assign(value=ast.Tuple([])) | ast.AnnAssign(value=ast.Tuple([])):
            return gap.is_table and (node.lineno, node.col_offset) == (gap.first, 0)
        case ast.FunctionDef(body=[only]) | ast.AsyncFunctionDef(body=[only]):
            start = node.decorator_list[0] if node.decorator_list else node
            is_filler = (only.lineno, only.col_offset) == (gap.last, gap.end_column - 1)
            return is_filler and start.lineno == gap.first and not gap.is_table
    return False


class _ReadOnDemand:
    """A field of a node that is parsed on first use. The node then gets its ordinary class."""

    def __get__(self, node: Any, owner: type) -> Any:
        if node is None:
            return self
        fields = vars(node)
        name = "value" if "value" in node._fields else "body"
        if unread := fields.get("_unread"):
            # Nodes are known by identity, so of two threads only one may store its own.
            fields.setdefault(name, unread[0].parse_gap(unread[1]))
            fields.pop("_unread", None)
        node.__class__ = kind_of(node)
        return fields[name]


def _unread_kind(kind: type, field: str) -> type:
    def reduce(node: Any, protocol: int) -> Any:
        getattr(node, field)  # or a copy would parse nodes of its own
        return node.__reduce_ex__(protocol)

    # A visitor goes by the name of the class.
    members = {"__slots__": (), field: _ReadOnDemand(), "__reduce_ex__": reduce}
    return type(kind.__name__, (kind,), members)


_UNREAD: dict[type, type] = {
    **{kind: _unread_kind(kind, "body") for kind in (ast.FunctionDef, ast.AsyncFunctionDef)},
    **{kind: _unread_kind(kind, "value") for kind in (ast.Assign, ast.AnnAssign)},
}
ORDINARY_KINDS = {unread: kind for kind, unread in _UNREAD.items()}


def kind_of(node: object) -> type:
    """Return a node's class in `ast`. Until its gap is read, `type` gives a subclass."""
    kind = type(node)
    return ORDINARY_KINDS.get(kind, kind)


def is_unread(node: ast.AST) -> bool:
    """Tell whether its gap is yet to be parsed. If it is an assignment, that has only literals."""
    return type(node) in ORDINARY_KINDS


def _depth(tree: ast.Module) -> int:
    """Estimate how deep the syntax is nested. A short piece cannot be deep, so it is skipped."""
    depth = 0
    level: list[Any] = [tree]
    while level:
        depth += 1
        parts = [part for node in level for part in vars(node).values()]
        parts += [part for each in parts if type(each) is list for part in each]
        level = [part for part in parts if isinstance(part, ast.AST) and _is_long(part)]
    return depth - 1


def _is_long(node: Any) -> bool:
    if getattr(node, "end_lineno", None) is None:
        return bool(node._fields)
    return bool(node.end_lineno > node.lineno or node.end_col_offset - node.col_offset > 100)
