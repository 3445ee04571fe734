"""Hashable forms of syntax that leave out comments, layout and position."""

import ast
import copy
from collections.abc import Hashable
from typing import Any

from rewire._diff.parsing import ORDINARY_KINDS
from rewire._diff.source import DefinitionNode, FunctionNode, ScopeNode, Source

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_WITH_A_BODY = (*_FUNCTIONS, ast.Lambda)


def fingerprint(node: object, blind_to: tuple[type, ...] = ()) -> tuple[Hashable, ...]:
    """Flatten syntax into a tuple, in which the only strings are identifiers.

    The bodies of nodes whose types are in `blind_to` do not count. Neither making nor comparing
    the tuple recurses, so an expression may be of any length.
    """
    parts: list[Any] = []
    todo: list[Any] = [node]
    while todo:
        part = todo.pop()
        kind = type(part)
        if kind is list:
            parts.append(len(part))
            todo += part
        elif kind is ast.Constant:
            value = part.value  # 1 == True == 1.0, and 0.0 == -0.0
            parts.append((type(value), repr(value) if type(value) in (float, complex) else value))
        elif isinstance(part, ast.AST):
            parts.append(kind := ORDINARY_KINDS.get(kind, kind))
            skipped = "body" if kind in blind_to else None
            todo += [getattr(part, name, None) for name in part._fields if name != skipped]
        else:
            parts.append(part)
    return tuple(parts)


def without_common_parts(old: Source, before: Any, new: Source, after: Any) -> tuple[Any, Any]:
    """Return two nodes whose fingerprints differ just if those of `before` and `after` do.

    Of two classes or functions, only the statements are kept that are written differently.
    """
    if not (isinstance(before, ScopeNode) and isinstance(after, ScopeNode)):
        return before, after
    bodies = before.body, after.body
    before, after = copy.copy(before), copy.copy(after)
    before.body, after.body = [], [ast.Pass()] * abs(len(bodies[0]) - len(bodies[1]))
    if after.body:  # they differ, whatever their statements are
        return before, after
    for one, other in zip(*bodies, strict=True):
        if old.text_of(one) != new.text_of(other):
            one, other = without_common_parts(old, one, new, other)
            before.body.append(one)
            after.body.append(other)
    return before, after


def as_statement(node: object) -> Hashable:
    """Fingerprint what running it does, which leaves out the bodies of functions."""
    return fingerprint(node, _WITH_A_BODY)


def own_code(node: DefinitionNode) -> Hashable:
    """Fingerprint a function without the bodies of what it defines."""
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
    """Fingerprint a compound statement without its blocks."""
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
