"""Hashable forms of syntax that leave out comments, layout and position."""

import ast
from collections.abc import Hashable

from rewire._diff.source import DefinitionNode, FunctionNode

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_WITH_A_BODY = (*_FUNCTIONS, ast.Lambda)


def fingerprint(node: object, blind_to: tuple[type, ...] = ()) -> Hashable:
    """The bodies of nodes whose types are in `blind_to` do not count."""
    if type(node) is list:
        return tuple([fingerprint(item, blind_to) for item in node])
    if type(node) is ast.Constant:
        return repr(node.value)  # because 1 == True == 1.0
    if not isinstance(node, ast.AST):
        return node
    skipped = "body" if type(node) in blind_to else None
    fields = [getattr(node, name, None) for name in node._fields if name != skipped]
    return type(node).__name__, *[fingerprint(field, blind_to) for field in fields]


def as_statement(node: object) -> Hashable:
    """Equal if running either does the same, given that functions follow edits by themselves."""
    return fingerprint(node, _WITH_A_BODY)


def own_code(node: DefinitionNode) -> Hashable:
    """A function without the bodies of what it defines."""
    return (
        type(node).__name__,
        signature(node),
        fingerprint(node.body, (*_WITH_A_BODY, ast.ClassDef)),
    )


def signature(node: DefinitionNode) -> Hashable:
    return as_statement([getattr(node, name, None) for name in ("args", "returns", "type_params")])


def decorators(node: FunctionNode | ast.ClassDef) -> Hashable:
    return as_statement(node.decorator_list)


def header(node: ast.stmt) -> Hashable:
    """A compound statement without its blocks."""
    match node:
        case ast.If(test) | ast.While(test):
            parts: list[object] = [test]
        case ast.For(target, source) | ast.AsyncFor(target, source):
            parts = [target, source]
        case ast.With(items) | ast.AsyncWith(items):
            parts = [items]
        case ast.Try(handlers=handlers) | ast.TryStar(handlers=handlers):
            parts = [[handler.type, handler.name] for handler in handlers]
        case ast.Match(subject):
            parts = [subject]
        case ast.ClassDef():
            parts = [node.bases, node.keywords, getattr(node, "type_params", None)]
        case _:
            parts = []
    return type(node).__name__, as_statement(parts)
