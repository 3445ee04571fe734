"""Recognising a local variable under a new name."""

import ast
import copy

from rewire._compare import fingerprints
from rewire._compare.names import parameters, uses_of
from rewire._compare.source import Body, FunctionNode, Loop
from rewire._compare.steps import without_hint


def renamed_variables(
    old_body: Body,
    body: Body,
    old_above: list[ast.stmt],
    above: list[ast.stmt],
    nest: dict[Loop, Loop],
) -> dict[str, str]:
    """A new variable that starts out just as one did that is gone is that one."""
    if isinstance(old_body, ast.Module) or isinstance(body, ast.Module):
        return {}
    old_names, names = _variables(old_body), _variables(body)
    old_parameters, new_parameters = parameters(old_body.args), parameters(body.args)
    gone = uses_of(*old_body.body).binds.union(each.arg for each in old_parameters) - names
    candidates = []
    if len(old_parameters) == len(new_parameters):
        candidates += [(b.arg, a.arg) for a, b in zip(old_parameters, new_parameters, strict=True)]
    starts = [(getattr(b, "target", None), getattr(a, "target", None)) for b, a in nest.items()]
    for node in map(without_hint, above):
        for old in map(without_hint, old_above) if isinstance(node, ast.Assign) else ():
            assert isinstance(node, ast.Assign)
            if isinstance(old, ast.Assign) and _same_apart_from_names(old.value, node.value, gone):
                starts.append((node.targets[0], old.targets[0]))
    for later, earlier in starts:
        after, before = _names_in(later), _names_in(earlier)
        candidates += zip(after, before, strict=True) if len(after) == len(before) else ()
    renamed: dict[str, str] = {}
    for name, old_name in candidates:
        if name not in old_names and old_name not in names and old_name not in renamed.values():
            renamed.setdefault(name, old_name)
    return renamed


def _variables(function: FunctionNode) -> set[str]:
    return {*_names_in(function), *(parameter.arg for parameter in parameters(function.args))}


def _names_in(node: ast.AST | None) -> list[str]:
    return [each.id for each in ast.walk(node) if isinstance(each, ast.Name)] if node else []


def _same_apart_from_names(old: ast.expr, new: ast.expr, gone: set[str]) -> bool:
    """The expression may itself use a variable that is renamed."""
    before, after = _names_in(old), _names_in(new)
    if len(before) != len(after):
        return False
    old = copy.deepcopy(old)
    for node, name in zip(
        (n for n in ast.walk(old) if isinstance(n, ast.Name)), after, strict=True
    ):
        node.id = name if node.id in gone else node.id
    return fingerprints.as_statement(old) == fingerprints.as_statement(new)
