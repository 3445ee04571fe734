"""Writes a source that stands in for the lost one of a module that was edited after its import.

It lacks what the module lacks and differs wherever a function differs, so that an ordinary reload
from it to the file applies those edits. Its top-level statements keep their indexes.
"""

import ast
import copy
from collections.abc import Mapping
from types import CodeType, FunctionType
from typing import Any

from rewire._adopt.differences import Differences
from rewire._adopt.pairing import Pairing
from rewire._apply.functions.signatures import default_values
from rewire._bytecode import shapes, usage
from rewire._bytecode.definitions import Definition
from rewire._diff.source import DefinitionNode, FunctionNode, Outline, blocks, without_docstring

_UNKNOWN = "as it was imported"


def stand_in_for(
    outline: Outline,
    pairing: Pairing,
    differences: Differences,
    functions: Mapping[Definition, FunctionType],
) -> tuple[Outline, dict[Definition, Definition]]:
    """Return the stand-in, and its definition for each of the file's that it has."""
    copies: dict[int, Any] = {}
    tree = copy.deepcopy(outline.tree, copies)
    dropped = {copies[id(node)] for node in differences.added}
    for definition in outline.root.walk():
        if (original := outline.node_of(definition)) is None:
            continue
        node, function = copies[id(original)], functions.get(definition)
        if code := pairing.edited.get(definition):
            dropped.update(_new_attributes(node, code))
            _mark_body(node, function)
        if definition in differences.redeclared:
            _declare(node, code or definition.code, function)
    for parent in ast.walk(tree):
        for _, block in blocks(parent):
            block[:] = [ast.Pass() if each in dropped else each for each in block]
    text = ast.unparse(ast.fix_missing_locations(tree))
    result = Outline(text.encode(errors="backslashreplace"), outline.filename)
    pairs = zip(_definitions_in(tree), _definitions_in(result.tree), strict=True)
    counterparts = {node: result.definition_of(parsed) for node, parsed in pairs}
    found = {d: counterparts.get(copies.get(id(outline.node_of(d)))) for d in outline.root.walk()}  # type: ignore[arg-type]
    return result, {definition: other for definition, other in found.items() if other}


def _definitions_in(tree: ast.Module) -> list[ast.AST]:
    """List them depth first, which is the same for a tree and for its text parsed again."""
    found, todo = [], list[ast.AST](tree.body)
    while todo:
        if isinstance(node := todo.pop(), DefinitionNode):
            found.append(node)
        todo += ast.iter_child_nodes(node)
    return list(found)


def _new_attributes(node: DefinitionNode, code: CodeType) -> list[ast.stmt]:
    """Return the assignments of attributes that the old code never set. Instances lack those."""
    known, found = usage.stored_attributes(code), list[ast.stmt]()
    if isinstance(node, ast.Lambda):
        return []
    for statement in node.body:
        match statement:
            case ast.Assign([ast.Attribute(attr=name)]) | ast.AnnAssign(ast.Attribute(attr=name)):
                if not any(each.endswith(name) for each in known):  # a private name is mangled
                    found.append(statement)
    return found


def _mark_body(node: FunctionNode | ast.Lambda, function: FunctionType | None) -> None:
    if isinstance(node, ast.Lambda):
        node.body = ast.BoolOp(ast.And(), [ast.Constant(_UNKNOWN), node.body])
        return
    if function:
        text = function.__doc__
        docstring = [ast.Expr(ast.Constant(text))] if type(text) is str else []
        node.body = [*docstring, *without_docstring(node.body)]
    node.body.append(ast.Pass())


def _declare(
    node: FunctionNode | ast.Lambda, code: CodeType, function: FunctionType | None
) -> None:
    """Give it the parameters of the live code, with defaults that no file has."""
    names = [ast.arg(name) for name in shapes.parameter_names(code)]
    optional = default_values(function) if function else {}
    positional = names[: code.co_argcount]
    keywords = names[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]
    stars = names[len(positional) + len(keywords) :]
    node.args = ast.arguments(
        posonlyargs=positional[: code.co_posonlyargcount],
        args=positional[code.co_posonlyargcount :],
        vararg=stars[0] if code.co_flags & shapes.VARARGS else None,
        kwonlyargs=keywords,
        kw_defaults=[ast.Constant(_UNKNOWN) if a.arg in optional else None for a in keywords],
        kwarg=stars[-1] if code.co_flags & shapes.VARKEYWORDS else None,
        defaults=[ast.Constant(_UNKNOWN) for each in positional if each.arg in optional],
    )
    if isinstance(node, FunctionNode):
        node.returns = ast.Constant(_UNKNOWN)
