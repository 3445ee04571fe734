"""Compiling some of a module's statements alone, to run as they would in their place."""

import __future__

import ast
import copy
from collections.abc import Iterable, Mapping, Sequence
from types import CellType, CodeType
from typing import Any, TypeVar

from rewire._bytecode import shapes
from rewire._bytecode.definitions import is_helper_scope, substituted
from rewire._diff.names import mangled, uses_of
from rewire._diff.source import Outline, without_warnings
from rewire._runtime.history import Build

Node = TypeVar("Node", bound=ast.AST)

_FUTURE_FLAGS = __future__.annotations.compiler_flag
_WRAPPER = "<fragment>"


def live(value: object, objects: dict[str, object]) -> ast.expr:
    """Make a node that stands for an object: a marker that is swapped after compiling."""
    marker = f"\0rewire {len(objects)}"
    objects[marker] = value
    return ast.Constant(marker)


def call_of(function: object, objects: dict[str, object], *arguments: ast.expr) -> ast.stmt:
    return ast.Expr(ast.Call(live(function, objects), list(arguments), []))


def placed_at(node: Node, place: ast.AST) -> Node:
    return ast.fix_missing_locations(ast.copy_location(node, place))


def compile_top_level(
    build: Build, body: Sequence[ast.stmt], objects: Mapping[str, object]
) -> CodeType:
    return _linked(build, _compile(build, body), objects)


def compile_class_body(
    build: Build,
    node: ast.ClassDef,
    body: Sequence[ast.stmt],
    objects: Mapping[str, object],
    enclosing: Iterable[str],
) -> CodeType:
    """Compile statements of a class. `enclosing` are the variables of the functions around it."""
    wrapped = _function(enclosing, [_class(node.name, body, node)])
    code = _innermost(_compile(build, [wrapped]), 2).replace(co_name=node.name)
    return _linked(build, code, objects)


def compile_in_function(
    build: Build,
    body: Sequence[ast.stmt],
    variables: Iterable[str],
    global_names: Iterable[str],
    class_name: str | None,
    objects: Mapping[str, object],
) -> CodeType:
    """Compile a function without parameters, in which every variable is a captured cell."""
    shared, global_names = sorted(set(variables) - {"__class__"}), sorted(global_names)
    assigned = sorted(n for n in uses_of(*body).binds if mangled(n, class_name) in shared)
    declarations: list[ast.stmt] = [ast.Nonlocal(assigned)] if assigned else []
    declarations += [ast.Global(global_names)] if global_names else []
    inner = _function((), [*declarations, *body])
    wrapped = _function(shared, [_class(class_name, [inner], body[0]) if class_name else inner])
    code = _innermost(_compile(build, [wrapped]), 3 if class_name else 2)
    return _linked(build, code, objects)


def closure_of(code: CodeType, cells: Mapping[str, CellType]) -> tuple[CellType, ...]:
    return tuple(cells.get(name) or CellType() for name in code.co_freevars)


def _function(variables: Iterable[str], body: list[ast.stmt]) -> ast.stmt:
    node: Any = ast.parse("def _(): pass").body[0]
    node.name, node.body = _WRAPPER, body
    node.args.args = [ast.arg(name) for name in variables]
    return node  # type: ignore[no-any-return]


def _class(name: str, body: Sequence[ast.stmt], place: ast.stmt) -> ast.stmt:
    node: Any = ast.parse("class _: pass").body[0]
    # Mangling ignores leading underscores, so these keep the wrapper from hiding the real name.
    node.name, node.body = "_" * 8 + name, [ast.Pass(), *body]
    return ast.copy_location(node, place)  # type: ignore[no-any-return]


def _compile(build: Build, body: Sequence[ast.stmt]) -> CodeType:
    outline = build.outline
    # The `pass` keeps a leading string from becoming the docstring.
    statements = [node for node in body if getattr(node, "module", None) == "__future__"]
    statements = statements or [ast.Pass(), *(_hollow(outline, node) for node in body)]
    tree = ast.fix_missing_locations(ast.Module(statements, []))
    flags = outline.root.code.co_flags & _FUTURE_FLAGS
    with without_warnings(outline.filename):
        code: CodeType = compile(tree, outline.filename, "exec", flags=flags, dont_inherit=True)
    return code


def _hollow(outline: Outline, node: ast.stmt) -> ast.stmt:
    """Leave out the body of a top-level class. Linking gives it the module's own code for that."""
    if isinstance(node, ast.ClassDef) and not getattr(node, "type_params", None):
        if (definition := outline.definition_of(node)) and definition.parent is outline.root:
            node = copy.copy(node)
            node.body = [ast.copy_location(ast.Pass(), node)]
    return node


def _innermost(code: CodeType, depth: int) -> CodeType:
    for _ in range(depth):
        code = shapes.nested(code)[0]
    return code


def _linked(build: Build, code: CodeType, objects: Mapping[str, object]) -> CodeType:
    code = _with_objects(code, objects)
    return code.replace(co_consts=tuple(substituted(code, build.counterpart)))


def _with_objects(code: CodeType, objects: Mapping[str, object]) -> CodeType:
    """Swap markers for their objects, in the scope of a generic definition's header too."""

    def swapped(const: object) -> object:
        if type(const) is CodeType:
            return _with_objects(const, objects) if is_helper_scope(const) else const
        return objects.get(const, const) if type(const) is str else const

    return code.replace(co_consts=tuple(map(swapped, code.co_consts)))
