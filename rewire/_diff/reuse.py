"""Compiles a version of a file with the code that an earlier one has for its unedited functions."""

import ast
from collections.abc import Hashable, Iterator, Mapping
from types import CodeType

from rewire._bytecode.definitions import Definition, substituted
from rewire._diff import gaps
from rewire._diff.gaps import Gap

_Function = ast.FunctionDef | ast.AsyncFunctionDef
_WITHOUT_BLOCKS_OF_THEIR_SCOPE = (
    *(ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef),
    *(ast.Assign, ast.AnnAssign, ast.Expr, ast.Import, ast.ImportFrom),  # the most common others
)


class Parts:
    """The functions and tables of a compiled text, by their lines."""

    def __init__(
        self, tree: ast.Module, root: Definition, lines: list[str], tables: list[Gap]
    ) -> None:
        self.gaps = {gap.lines_in(lines): gap for gap in tables}
        self._codes: dict[Hashable, CodeType] = {}
        self._root = root
        self._imported = _imported_names(tree)
        leaves = filter(gaps.can_be_left_out, root.walk())
        codes = {each.code.co_firstlineno: each.code for each in leaves}
        for first, node, classes in _functions(tree):
            end = node.end_lineno or 0, node.end_col_offset or 0
            if first in codes and (gap := gaps.function_gap(lines, first, node.lineno, *end)):
                text = gap.lines_in(lines)
                self.gaps[text] = gap
                # Such a statement changes how the module's own code gets at the name.
                if "global" not in "".join(text):
                    self._codes[text, classes] = codes[first]

    def codes_for(
        self, tree: ast.Module, lines: list[str], found: list[Gap]
    ) -> dict[Gap, CodeType]:
        """Return the code of each function that has the same text and surroundings in `tree`."""
        if _imported_names(tree) != self._imported:  # `name.method()` compiles otherwise for these
            return {}
        classes = {first: around for first, _, around in _functions(tree)}
        keys = {gap: (gap.lines_in(lines), classes[gap.first]) for gap in found if not gap.is_table}
        return {gap: self._codes[key] for gap, key in keys.items() if key in self._codes}

    def fit_into(self, module: CodeType) -> bool:
        """Tell whether a module has the same future imports, and leaves `super` alone as well."""
        codes = module, self._root.code
        return module.co_flags == codes[1].co_flags and not any(
            "super" in (*code.co_names, *code.co_varnames) for code in codes
        )


def with_functions(code: CodeType, functions: Mapping[int, CodeType]) -> CodeType:
    """Put code in the place of the fillers of a module or class, which go by their first line."""

    def replaced(child: CodeType) -> CodeType:
        known = functions.get(child.co_firstlineno)
        if known is None or known.co_name != child.co_name:
            return with_functions(child, functions)
        return _moved(known, child.co_firstlineno - known.co_firstlineno)

    consts = substituted(code, replaced)
    is_same = all(new is old for new, old in zip(consts, code.co_consts, strict=True))
    return code if is_same else code.replace(co_consts=tuple(consts))


def _moved(code: CodeType, distance: int) -> CodeType:
    """Move code to other lines. Its table of locations counts from the first."""
    if not distance:
        return code
    consts = (_moved(each, distance) if type(each) is CodeType else each for each in code.co_consts)
    return code.replace(co_firstlineno=code.co_firstlineno + distance, co_consts=tuple(consts))


def _functions(
    parent: ast.AST, classes: tuple[Hashable, ...] = ()
) -> Iterator[tuple[int, _Function, Hashable]]:
    """Yield each function outside of others: its first line, its node, and what scopes it is in."""
    nodes = list(_same_scope(parent))
    declared = frozenset(n for node in nodes if isinstance(node, ast.Global) for n in node.names)
    for node in nodes:
        if isinstance(node, _Function):
            first = (node.decorator_list[0] if node.decorator_list else node).lineno
            yield first, node, (*classes, declared)
        elif isinstance(node, ast.ClassDef):
            parameters = tuple(each.name for each in getattr(node, "type_params", ()))
            yield from _functions(node, (*classes, declared, node.name, parameters))


def _imported_names(tree: ast.Module) -> set[str]:
    imports = (n for n in _same_scope(tree) if isinstance(n, ast.Import | ast.ImportFrom))
    return {each.asname or each.name.partition(".")[0] for node in imports for each in node.names}


def _same_scope(parent: ast.AST) -> Iterator[ast.AST]:
    for field in ("body", "handlers", "cases", "orelse", "finalbody"):
        for node in getattr(parent, field, ()):
            yield node
            if not isinstance(node, _WITHOUT_BLOCKS_OF_THEIR_SCOPE):
                yield from _same_scope(node)
