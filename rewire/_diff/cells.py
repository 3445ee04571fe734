"""Picks the lines of a finished script that have to run after an edit, as in a notebook."""

import ast
from collections.abc import Callable, Iterator

from rewire._diff import fingerprints
from rewire._diff.alignment import Alignment, Statements, descendants
from rewire._diff.names import uses_of
from rewire._diff.source import FunctionNode, ScopeNode
from rewire._diff.steps import is_main_guard


def cells_of(statements: Statements) -> Iterator[ast.stmt]:
    """Yield the top-level statements, with those of the `__main__` block in its place."""
    for node in statements.top:
        yield from node.body if isinstance(node, ast.If) and is_main_guard(node) else [node]


def cells_to_run(
    alignment: Alignment,
    uses_edit: Callable[[ast.stmt, set[str]], bool],
    is_module: Callable[[str], bool],
) -> list[ast.stmt]:
    """List the new and edited cells, and those that depend on them, in source order.

    `uses_edit` tells whether a cell's calls reach edited code, or read one of the given globals.
    """
    cells = list(cells_of(alignment.new))
    chosen = {cell for cell in cells if _is_edited(alignment, cell)}
    while True:
        _add_dependents(cells, chosen, uses_edit, is_module)
        starts = {start for cell in chosen for start in _empty_starts(alignment, cells, cell)}
        if starts <= chosen:
            return [cell for cell in cells if cell in chosen]
        chosen |= starts


def _is_edited(alignment: Alignment, cell: ast.stmt) -> bool:
    earlier = alignment.earlier.get(cell)
    if earlier and isinstance(cell, ScopeNode) and isinstance(earlier, ScopeNode):
        # The reload has edited it in place, but for a function's decorators.
        is_redecorated = fingerprints.decorators(cell) != fingerprints.decorators(earlier)
        is_due = cell.name != earlier.name or alignment.was_missed(cell)
        return is_due or (is_redecorated and isinstance(cell, FunctionNode))
    has_lost = earlier and any(each not in alignment.later for each in descendants(earlier))
    return bool(has_lost) or any(map(alignment.is_changed, descendants(cell)))


def _add_dependents(
    cells: list[ast.stmt],
    chosen: set[ast.stmt],
    uses_edit: Callable[[ast.stmt, set[str]], bool],
    is_module: Callable[[str], bool],
) -> None:
    changed: set[str] = set()
    acted_on: set[str] = set()  # modules, such as one that draws: only later actions depend on it
    for cell in cells:
        uses = uses_of(cell)
        if not isinstance(cell, ScopeNode | ast.Import | ast.ImportFrom):
            touches = uses.read_names | uses.filled_names | uses.binds
            if touches & changed or uses.filled_names & acted_on or uses_edit(cell, changed):
                chosen.add(cell)
        if cell in chosen:
            modules = set(filter(is_module, uses.filled_names))
            is_import = isinstance(cell, ast.Import)  # of a module that it may well have had
            changed |= (uses.binds if not is_import else set()) | (uses.filled_names - modules)
            acted_on |= modules


def _empty_starts(
    alignment: Alignment, cells: list[ast.stmt], cell: ast.stmt
) -> Iterator[ast.stmt]:
    """Yield the `total = 0` or `rows = []` to which a cell that runs again is the first to add."""
    if cell not in alignment.earlier:
        return
    uses = uses_of(cell)
    for name in uses.filled_names | (uses.binds & uses.read_names):
        for earlier in reversed(cells[: cells.index(cell)]):
            before = uses_of(earlier)
            if name in before.binds | before.filled_names:
                is_start = isinstance(earlier, ast.Assign | ast.AnnAssign) and name in before.binds
                if is_start and not before.has_call:
                    yield earlier
                break
