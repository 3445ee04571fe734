"""Finds loops by line, and pairs the loops of two versions of a function or module."""

import ast
from collections.abc import Hashable, Iterable

from rewire._diff import fingerprints
from rewire._diff.pairing import pair
from rewire._diff.source import Body, Loop, ScopeNode, Source, blocks, last_line


def header_lines(loop: Loop) -> range:
    last = loop.test if isinstance(loop, ast.While) else loop.iter
    return range(loop.lineno, last_line(last) + 1)


def loop_with_header_on(nodes: Iterable[ast.stmt], line: int) -> Loop | None:
    return next((n for n in nodes if isinstance(n, Loop) and line in header_lines(n)), None)


def pair_loops(old: Source, old_body: Body, new: Source, body: Body) -> dict[Loop, Loop]:
    """Map each new loop to the old one that it continues."""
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
