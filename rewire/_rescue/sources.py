"""Finds the syntax of running code, watched or not, and the blocks around an instruction."""

import ast
import linecache
from functools import lru_cache
from itertools import islice
from types import CodeType
from typing import Any

from rewire._bytecode import shapes
from rewire._diff.alignment import span_of
from rewire._diff.source import (
    FunctionNode,
    ScopeNode,
    blocks,
    first_line,
    statements,
    without_warnings,
)
from rewire._loading.registry import LoadedModule

Block = tuple[ast.Try | ast.TryStar | ast.With | ast.AsyncWith, str]
"""A statement that may act on an error, and the field of it in which the error is raised."""


class NoSource(Exception):
    """Raised for code whose text cannot be had."""


@lru_cache(maxsize=32)
def _parse(text: str | bytes, filename: str) -> ast.Module:
    try:
        with without_warnings(filename):
            return ast.parse(text, filename)
    except (SyntaxError, ValueError) as error:
        raise NoSource from error


def _tree_of(code: CodeType, namespace: dict[str, Any]) -> ast.Module:
    filename, label = code.co_filename, shapes.label(code)
    module = namespace.get(shapes.hidden_global(label[0])) if label else None
    if label and type(module) is LoadedModule:
        version = module.history and module.history.versions.get(label[0])
        return _parse(version.source if version else module.source, filename)
    if filename.startswith("<frozen "):
        filename = namespace.get("__file__") or filename
    if lines := linecache.getlines(filename, namespace):
        return _parse("".join(lines), filename)
    raise NoSource


def function_of(code: CodeType, namespace: dict[str, Any]) -> FunctionNode:
    for node in statements(_tree_of(code, namespace).body, into_scopes=True):
        if isinstance(node, FunctionNode):
            if (node.name, first_line(node)) == (code.co_name, code.co_firstlineno):
                return node
    raise NoSource


def blocks_around(code: CodeType, offset: int, namespace: dict[str, Any]) -> list[Block]:
    """List the `try` and `with` statements around an instruction, from the inside out."""
    if code.co_name.startswith("<") and code.co_name != "<module>":
        return []  # an expression
    line, last, column, end = next(islice(code.co_positions(), offset, None))
    if line is None or last is None or column is None or end is None:
        return []
    found: list[Block] = []
    parent: ast.AST | None = _tree_of(code, namespace)
    while parent:
        children = ((field, node) for field, block in blocks(parent) for node in block)
        outer, parent = parent, None
        for field, node in children:
            if span_of(node)[0] <= (line, column) and (last, end) <= span_of(node)[1]:
                parent = node
                if isinstance(outer, ScopeNode):
                    found = []
                elif isinstance(outer, ast.Try | ast.TryStar | ast.With | ast.AsyncWith):
                    found.insert(0, (outer, field))
                break
    return found
