"""A parsed source file, and the link between its syntax tree and its compiled definitions."""

import ast
import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import cached_property
from importlib.util import decode_source
from types import CodeType
from typing import Any

from rewire._bytecode.definitions import Definition, first_definitions, substituted
from rewire._bytecode.shapes import nested
from rewire._diff import gaps, reuse
from rewire._diff.gaps import Gap
from rewire._diff.parsing import Parser, WrongGap, is_unread
from rewire._diff.parsing import without_warnings as without_warnings

FunctionNode = ast.FunctionDef | ast.AsyncFunctionDef
ScopeNode = FunctionNode | ast.ClassDef
DefinitionNode = ScopeNode | ast.Lambda
Located = ast.stmt | ast.expr
Loop = ast.For | ast.AsyncFor | ast.While
Body = FunctionNode | ast.Module  # what a frame runs


_GLOBAL_SUPER = re.compile(r"global\b[\w\s,\\]*?\bsuper\b")
_COMPILE_ERRORS = (SyntaxError, ValueError, LookupError, RecursionError, MemoryError)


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
        if into_scopes or not isinstance(node, ScopeNode):
            if hasattr(node, "body") or isinstance(node, ast.Match):
                for _, block in blocks(node):
                    yield from statements(block, into_scopes=into_scopes)


def copied(node: Any) -> Any:
    """Copy syntax as `copy.deepcopy` would, several times as fast."""
    if type(node) is list:
        return [copied(each) for each in node]
    if not (isinstance(node, ast.AST) and node._fields):
        return node
    fields = {name: copied(value) for name, value in ast.iter_fields(node)}
    clone = ast.AST.__new__(type(node))
    vars(clone).update(vars(node) | fields)
    return clone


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


def _name_fields(node: ast.AST) -> Iterator[object]:
    if not isinstance(node, ast.Constant):
        yield from (value for _, value in ast.iter_fields(node))


class Source:
    """A file's text and its syntax tree."""

    def __init__(self, data: bytes, filename: str) -> None:
        self.data = data
        self.filename = filename
        self.uses: dict[ast.AST, Any] = {}
        """What steps have found their statements to use."""
        self._texts: dict[ast.AST, str] = {}
        self._parser = Parser(filename)
        self._read()

    def _read(self, *, warn: bool = False) -> None:
        with nullcontext() if warn else without_warnings(self.filename):
            self.tree = self._parser.parse(self.data)
        self._decode()

    def _decode(self) -> None:
        self.text = decode_source(self.data)
        self.lines = self.text.split("\n")

    @property
    def depth(self) -> int:
        return self._parser.depth

    @cached_property
    def identifiers(self) -> frozenset[str]:
        """Every name in the code. Comments and strings do not count."""
        fields = (value for node in ast.walk(self.tree) for value in _name_fields(node))
        return frozenset(value for value in fields if type(value) is str)

    def text_of(self, node: Located) -> str:
        if text := self._texts.get(node):
            return text
        start, end = first_line(node), last_line(node)
        lines = self.lines[start - 1 : end]
        if isinstance(node, ScopeNode):  # it has its lines to itself
            return self._texts.setdefault(node, "\n".join(lines))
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
    """A source that is also compiled.

    Its tree and the code of its functions are what parsing and compiling the whole text gives, but
    it gets there with less work. For code of its module or of a class, ask `complete_code`.
    """

    def __init__(
        self,
        data: bytes,
        filename: str,
        *,
        warn: bool = False,
        earlier: "Outline | None" = None,
        has_compiled: bool = False,
    ) -> None:
        """`earlier` is another version of the file. `has_compiled` vouches for the text."""
        self._warn = warn
        self._has_compiled = has_compiled
        is_usable = earlier and earlier.filename == filename and earlier._has_independent_parts
        self._earlier = earlier._parts if earlier and is_usable else None
        self._tables: list[Gap] = []
        self._is_complete = True
        super().__init__(data, filename)
        self._earlier = None

    def _read(self, *, warn: bool = False) -> None:
        try:
            self._decode()
            if self._has_independent_parts:
                self._read_around_gaps()
                return
        except (WrongGap, *_COMPILE_ERRORS):
            pass  # only the whole text tells what is wrong, if anything is
        self._tables, self._is_complete = [], True
        super()._read(warn=self._warn)
        try:
            code = self._compile(self.tree)
        except RecursionError:  # from 3.12 it takes deeper text than trees
            code = self._compile(self.data)
        self.root = first_definitions(code)

    @cached_property
    def _has_independent_parts(self) -> bool:
        """False if one statement changes the grammar, or how all calls of `super` compile."""
        return "barry_as_FLUFL" not in self.text and not _GLOBAL_SUPER.search(self.text)

    def _read_around_gaps(self) -> None:
        lines, earlier = self.lines, self._earlier
        found = list(gaps.found_again(earlier.gaps, lines)) if earlier else []
        if earlier and found:
            self._tables = [gap for gap in found if gap.is_table]
            self.tree = self._parser.parse_around(lines, found)
            known = earlier.codes_for(self.tree, lines, found)
            code = self._compile_without([*self._tables, *known])
            if known and not earlier.fit_into(code):
                raise WrongGap
            code = reuse.with_functions(code, {gap.first: each for gap, each in known.items()})
            self.root = first_definitions(code)
        else:
            self._tables = list(gaps.tables_in(self.text)) if self._has_compiled else []
            self.root = first_definitions(self._compile_without(self._tables))
            found = [*self._tables, *dict.fromkeys(gaps.functions_in(self.root, lines))]
            self.tree = self._parser.parse_around(lines, found)

    def _compile_without(self, left_out: list[Gap]) -> CodeType:
        self._is_complete = not left_out
        return self._compile(gaps.abridged(self.lines, left_out) if left_out else self.data)

    def _compile(self, source: ast.Module | str | bytes) -> CodeType:
        with nullcontext() if self._warn else without_warnings(self.filename):
            return compile(source, self.filename, "exec", dont_inherit=True)

    @cached_property
    def _parts(self) -> reuse.Parts:
        others = gaps.tables_in(gaps.abridged(self.lines, self._tables))
        assignments = (n for n in self.tree.body if isinstance(n, ast.Assign | ast.AnnAssign))
        spans = {(node.lineno, node.end_lineno) for node in assignments}
        tables = [gap for gap in (*self._tables, *others) if (gap.first, gap.last) in spans]
        return reuse.Parts(self.tree, self.root, self.lines, tables)

    def complete_code(self, definition: Definition) -> CodeType:
        """Return code that can run. A module's or class's own may lack what was in the gaps."""
        if self._is_complete or definition.kind == "function" or definition.is_local:
            return definition.code
        return self._complete_codes[definition]

    @cached_property
    def _complete_codes(self) -> dict[Definition, CodeType]:
        found = {}

        def completed(own: Definition, whole: Definition) -> CodeType:
            if own.kind == "function":
                return own.code
            children = zip(own.children, whole.children, strict=True)
            consts = substituted(whole.code, lambda code: completed(*next(children)))
            found[own] = whole.code.replace(co_consts=tuple(consts))
            return found[own]

        with without_warnings(self.filename):
            code = compile(self.data, self.filename, "exec", dont_inherit=True)
        completed(self.root, Definition(code))
        return found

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
            elif is_unread(node):  # a gap defines nothing
                todo += reversed(_read_parts(node))
                continue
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


def _read_parts(node: ast.AST) -> list[ast.AST]:
    values = [vars(node).get(name) for name in node._fields]
    parts = (part for each in values for part in (each if type(each) is list else [each]))
    return [part for part in parts if isinstance(part, ast.AST)]


def _holds(node: ast.expr, at: tuple[int, int]) -> bool:
    return (node.lineno, node.col_offset) <= at < (last_line(node), node.end_col_offset or 0)
