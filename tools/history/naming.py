"""Decides whether a note of the log names a top-level value."""

import ast
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Note = dict[str, Any]  # the fields of `rewire.Note`, with `file` relative to the watched folder
DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


def module_of(file: str) -> str:
    return ".".join(Path(file).with_suffix("").parts).removesuffix(".__init__") if file else ""


def named_by(notes: list[Note], site: Path) -> set[str]:
    """Return each `module:name` that a note has in its name, or whose statement it points at."""
    named = set()
    for note in notes:
        module = module_of(note["file"])
        if note["subject"] == "module":
            named |= {f"{module}:*", ":".join(module.rsplit(".", 1))}
            continue
        words = re.findall(r"(?<![\w.])\w+", note["name"])
        named |= {f"{module}:{word}" for word in words}
        if (path := site / note["file"]).is_file():
            tree = ast.parse(path.read_bytes())
            named |= {f"{module}:{name}" for name in _bound_at(tree, note["line"])}
    return named


def is_named(names: tuple[str, ...], named: set[str]) -> bool:
    """Tell whether any of the names of one value is among those that `named_by` gave."""
    for name in names:
        module, _, rest = name.partition(":")
        if f"{module}:*" in named or f"{module}:{re.split(r'[. ]', rest)[0]}" in named:
            return True
    return False


def _bound_at(block: ast.AST, line: int) -> Iterator[str]:
    for node in ast.iter_child_nodes(block):
        if isinstance(node, ast.ExceptHandler | ast.match_case):
            yield from _bound_at(node, line)
        elif isinstance(node, ast.stmt):
            first = min(each.lineno for each in (node, *getattr(node, "decorator_list", ())))
            if first == line or (isinstance(node, DEFINITIONS) and first < line <= _end(node)):
                yield from _bound_by(node)
            elif first < line <= _end(node):
                is_compound = hasattr(node, "body") or isinstance(node, ast.Match)
                yield from _bound_at(node, line) if is_compound else _bound_by(node)


def _end(node: ast.stmt) -> int:
    return node.end_lineno or node.lineno


def _bound_by(node: ast.AST) -> Iterator[str]:
    if isinstance(node, DEFINITIONS):
        yield node.name
    elif isinstance(node, ast.alias):
        yield node.asname or node.name.partition(".")[0]
    elif isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
        yield node.id
    else:
        for child in ast.iter_child_nodes(node):
            yield from _bound_by(child)
