"""A parsed source file, and the link between its syntax tree and its compiled definitions."""

import ast
import re
import sys
import warnings
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property
from importlib.util import decode_source
from types import CodeType
from typing import Any

from rewire._bytecode.definitions import Definition, first_definitions
from rewire._bytecode.shapes import nested
from rewire._model import recursion

FunctionNode = ast.FunctionDef | ast.AsyncFunctionDef
ScopeNode = FunctionNode | ast.ClassDef
DefinitionNode = ScopeNode | ast.Lambda
Located = ast.stmt | ast.expr
Loop = ast.For | ast.AsyncFor | ast.While
Body = FunctionNode | ast.Module  # what a frame runs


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


def first_line(node: Located) -> int:
    decorators = getattr(node, "decorator_list", None)
    return int(decorators[0].lineno) if decorators else node.lineno


def last_line(node: Located) -> int:
    return node.end_lineno or node.lineno


def blocks(node: ast.AST) -> Iterator[tuple[str, list[ast.stmt]]]:
    """Yield the statement lists of a compound statement, each with the name of its field."""
    for field in ("body", "handlers", "cases", "orelse", "finalbody"):
        value = getattr(node, field, None)
        if field in ("handlers", "cases"):
            yield from ((field, clause.body) for clause in value or ())
        elif type(value) is list:
            yield field, value


def own_parts(node: ast.stmt) -> list[ast.AST]:
    """Return the parts of a statement that are not statements themselves."""
    parts: list[ast.AST] = []
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.excepthandler | ast.match_case):
            parts += (p for p in ast.iter_child_nodes(child) if not isinstance(p, ast.stmt))
        elif not isinstance(child, ast.stmt):
            parts.append(child)
    return parts


def statements(body: Iterable[ast.stmt], *, into_scopes: bool) -> Iterator[ast.stmt]:
    for node in body:
        yield node
        if hasattr(node, "body") or isinstance(node, ast.Match):
            if into_scopes or not isinstance(node, ScopeNode):
                for _, block in blocks(node):
                    yield from statements(block, into_scopes=into_scopes)


def without_docstring(body: list[ast.stmt]) -> list[ast.stmt]:
    match body:
        case [ast.Expr(ast.Constant(str())), *rest]:
            return rest
    return body


def without_hint(node: ast.stmt) -> ast.stmt:
    if not isinstance(node, ast.AnnAssign):
        return node
    plain = ast.Assign([node.target], node.value) if node.value else ast.Pass()
    return ast.copy_location(plain, node)


def _parsed(data: bytes, filename: str) -> ast.Module:
    try:
        return ast.parse(data, filename)
    except RecursionError:  # the compiler may accept more than this deep in a call
        recursion.make_room(sys.getrecursionlimit())
        return ast.parse(data, filename)


def _depth(tree: ast.Module) -> int:
    """Estimate how deep the syntax is nested. A short line cannot be, so it is skipped."""
    deepest = 0
    todo: list[tuple[ast.AST, int]] = [(tree, 0)]
    while todo:
        node, depth = todo.pop()
        deepest = max(deepest, depth)
        todo += [(child, depth + 1) for child in ast.iter_child_nodes(node) if _is_long(child)]
    return deepest


def _is_long(node: Any) -> bool:
    if getattr(node, "end_lineno", None) is None:
        return not isinstance(node, ast.expr_context | ast.operator)
    return bool(node.end_lineno > node.lineno or node.end_col_offset - node.col_offset > 100)


def _name_fields(node: ast.AST) -> Iterator[object]:
    if not isinstance(node, ast.Constant):
        yield from (value for _, value in ast.iter_fields(node))


class Source:
    """A file's text and its syntax tree."""

    def __init__(self, data: bytes, filename: str, *, warn: bool = False) -> None:
        self.data = data
        self.filename = filename
        with nullcontext() if warn else without_warnings(filename):
            self.tree = _parsed(data, filename)
        self.depth = _depth(self.tree)
        recursion.make_room(self.depth)
        self.text = decode_source(data)
        self.lines = self.text.split("\n")

    @cached_property
    def identifiers(self) -> frozenset[str]:
        """Every name in the code. Comments and strings do not count."""
        fields = (value for node in ast.walk(self.tree) for value in _name_fields(node))
        return frozenset(value for value in fields if type(value) is str)

    def text_of(self, node: Located) -> str:
        start, end = first_line(node), last_line(node)
        lines = self.lines[start - 1 : end]
        if isinstance(node, ScopeNode):  # it has its lines to itself
            return "\n".join(lines)
        lines[-1] = lines[-1].encode()[: node.end_col_offset].decode()
        if start == node.lineno:
            lines[0] = lines[0].encode()[node.col_offset :].decode()
        return "\n".join(lines)

    def headline(self, node: Located) -> str:
        if isinstance(node, ScopeNode):
            return self.lines[first_line(node) - 1].strip()
        return self.text_of(node).partition("\n")[0]

    def surroundings(self, node: Located) -> str:
        """Return the node's lines and the lines of code around them, to tell twins apart."""
        start = bisect_left(self._code_lines, (first_line(node),))
        end = bisect_left(self._code_lines, (last_line(node) + 1,))
        return "\n".join(text for _, text in self._code_lines[max(start - 1, 0) : end + 1])

    @cached_property
    def _code_lines(self) -> list[tuple[int, str]]:
        """The lines that are not blank, by number, each cut at its first `#`."""
        cut = (line.partition("#")[0] for line in self.lines)
        return [(number, text) for number, text in enumerate(cut, 1) if text.strip()]


class Outline(Source):
    """A source that is also compiled."""

    def __init__(self, data: bytes, filename: str, *, warn: bool = False) -> None:
        super().__init__(data, filename, warn=warn)
        with nullcontext() if warn else without_warnings(filename):
            try:
                code = compile(self.tree, filename, "exec", dont_inherit=True)
            except RecursionError:  # from 3.12 it takes deeper text than trees
                code = compile(data, filename, "exec", dont_inherit=True)
        self.root = first_definitions(code)

    @cached_property
    def _scopes(self) -> dict[tuple[str, int], ScopeNode]:
        parents = {(d.code.co_name, d.code.co_firstlineno) for d in self.root.walk() if d.children}
        found = {}
        bodies = [self.tree.body]
        while bodies:  # most functions define nothing, and are not walked
            for node in statements(bodies.pop(), into_scopes=False):
                if isinstance(node, ScopeNode):
                    found[key := (node.name, first_line(node))] = node
                    if key in parents:
                        bodies.append(node.body)
        return found

    @cached_property
    def _lambdas(self) -> dict[int, list[ast.Lambda]]:
        """By line, the outer before the inner. Only what spans such a line is walked."""
        lines = [number for number, text in enumerate(self.lines, 1) if "lambda" in text]
        found: dict[int, list[ast.Lambda]] = {}
        todo: list[ast.AST] = [self.tree]
        while todo:
            node = todo.pop()
            if isinstance(node, ast.Lambda):
                found.setdefault(node.lineno, []).append(node)
            elif isinstance(node, Located):
                if bisect_left(lines, first_line(node)) == bisect_right(lines, last_line(node)):
                    continue
            todo += reversed(list(ast.iter_child_nodes(node)))
        return found

    @cached_property
    def _nodes(self) -> dict[Definition, DefinitionNode]:
        nodes = ((each, self._node_compiled_to(each.code)) for each in self.root.walk())
        return {definition: node for definition, node in nodes if node}

    @cached_property
    def _definitions(self) -> dict[ast.AST, Definition]:
        return {node: definition for definition, node in self._nodes.items()}

    @cached_property
    def by_descriptor(self) -> dict[str, Definition]:
        """Only to be read once the descriptors are final."""
        return {definition.descriptor: definition for definition in self.root.walk()}

    def node_of(self, definition: Definition) -> DefinitionNode | None:
        """Return a definition's syntax. None for the module, and for what the compiler invents."""
        return self._nodes.get(definition)

    def definition_of(self, node: ast.AST) -> Definition | None:
        """Return a node's definition. None if the compiler dropped it as unreachable."""
        return self._definitions.get(node)

    def definition_like(self, code: CodeType) -> Definition | None:
        """Return the definition that was compiled from the same place as `code`."""
        node = self._node_compiled_to(code)
        return self.definition_of(node) if node else None

    def _node_compiled_to(self, code: CodeType) -> DefinitionNode | None:
        if code.co_name != "<lambda>":
            return self._scopes.get((code.co_name, code.co_firstlineno))
        candidates = self._lambdas.get(code.co_firstlineno, [])
        if len(candidates) > 1:
            starts = [(a, c) for a, _, c, d in code.co_positions() if a and c is not None and d]
            # The innermost lambda that holds them all. Its instructions can reach no further out.
            holders = [node for node in candidates if all(_holds(node, at) for at in starts)]
            inner = [node for node in holders if any(_holds(node.body, at) for at in starts)]
            candidates = (inner or holders)[::-1]
            if not starts:  # on 3.12 a lambda that returns a constant has no position at all
                candidates = [node for node in candidates if self._compiles_to(node, code)]
        return candidates[0] if candidates else None

    def _compiles_to(self, node: ast.Lambda, code: CodeType) -> bool:
        with without_warnings(self.filename):
            alone = compile(ast.Expression(node), self.filename, "eval", dont_inherit=True)
        other = nested(alone)[-1]
        return (other.co_varnames, repr(other.co_consts)) == (
            code.co_varnames,
            repr(code.co_consts),
        )


def _holds(node: ast.expr, at: tuple[int, int]) -> bool:
    return (node.lineno, node.col_offset) <= at < (last_line(node), node.end_col_offset or 0)
