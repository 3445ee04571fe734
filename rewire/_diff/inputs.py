"""Traces the inputs of a statement back through those that ran before it."""

import ast
from collections.abc import Callable

from rewire._diff.alignment import Statements, descendants
from rewire._diff.names import uses_of
from rewire._diff.source import ScopeNode

IsState = Callable[[str], bool]
"""Tells whether a name stands for something that a call may change, unlike a module or a number."""


def preceding(statements: Statements, node: ast.stmt) -> list[ast.stmt]:
    """List what ran on the way to a statement: those above it, and the headers around it."""
    found = []
    for level in statements.levels(node):
        found += level.block[: level.position + (level.node is not node)]
    return found


def parts_run(statements: Statements, earlier: ast.stmt, node: ast.stmt) -> list[ast.stmt]:
    """List the statements that make up a preceding one. Of one around `node` that is the header."""
    is_around = any(level.node is earlier for level in statements.levels(node))
    return [earlier] if is_around else list(descendants(earlier))


def written_by(statements: Statements, parts: list[ast.stmt], is_state: IsState) -> set[str]:
    """Return the names that some statements bind, or whose objects they may change."""
    written: set[str] = set()
    for part in parts:
        uses = statements.uses(part)
        changed = uses.filled_names
        if isinstance(part, ast.Expr):  # a call for its effect, perhaps on its arguments
            changed |= {path[0] for path in uses.passes}
        written |= uses.binds | set(filter(is_state, changed))
    return written


def read_by(statements: Statements, parts: list[ast.stmt]) -> set[str]:
    read: set[str] = set()
    for part in parts:
        uses = statements.uses(part)
        read |= uses.read_names | uses.filled_names | {path[0] for path in uses.lambda_reads}
        if isinstance(part, ScopeNode):
            read |= uses_of(*part.body).read_names
    return read


def sources_of(
    statements: Statements, node: ast.stmt, names: set[str], is_state: IsState
) -> list[ast.stmt]:
    """List the preceding statements that some inputs of a statement come from, in source order."""
    needed = set(names)
    found: list[ast.stmt] = []
    for earlier in reversed(preceding(statements, node)):
        parts = parts_run(statements, earlier, node)
        if not needed.isdisjoint(written_by(statements, parts, is_state)):
            found.insert(0, earlier)
            if isinstance(earlier, ast.Assign | ast.AnnAssign):
                needed -= statements.uses(earlier).binds
            needed |= read_by(statements, parts)
    return found


def stands_alone(
    statements: Statements, earlier: ast.stmt, node: ast.stmt, is_state: IsState
) -> bool:
    """Tell whether nothing between a preceding statement and `node` has used what it writes."""
    above = preceding(statements, node)
    written = written_by(statements, list(descendants(earlier)), is_state)
    between = above[above.index(earlier) + 1 :]
    parts = [part for each in between for part in parts_run(statements, each, node)]
    return written.isdisjoint(read_by(statements, parts) | written_by(statements, parts, is_state))
