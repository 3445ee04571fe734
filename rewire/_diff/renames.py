"""Recognising a variable or a function under a new name, so that it keeps its state."""

import ast
import copy
import re

from rewire._diff import fingerprints
from rewire._diff.names import parameters, uses_of
from rewire._diff.source import Body, FunctionNode, Loop, Source, statements, without_hint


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


def is_renamed(old_text: str, new_text: str, old: str, new: str) -> bool:
    """Whether one word has taken the other's place, and in more than its definition."""

    def count(word: str, text: str) -> int:
        return len(re.findall(rf"\b{re.escape(word)}\b", text))

    return count(old, old_text) > 1 < count(new, new_text)


def renamed_members(
    old: Source, old_body: list[ast.stmt], new: Source, new_body: list[ast.stmt]
) -> dict[str, str]:
    """The new names in a module or class, by the old, where nothing else of a statement differs."""
    before, after = _sole_definitions(old_body), _sole_definitions(new_body)
    added = [name for name in after if name not in before]
    lost = [name for name in before if name not in after] if added else []
    found: dict[str, str] = {}
    if not lost:
        return found
    by_text = {_without(name, new.text_of(after[name])): name for name in added}
    old_names, names = uses_of(*old_body).binds, uses_of(*new_body).binds
    for name in lost:
        other = by_text.pop(_without(name, old.text_of(before[name])), None)
        if other and name not in names and other not in old_names:
            if _may_be_held(old, before[name], name) and is_renamed(
                old.text, new.text, name, other
            ):
                found[name] = other
    return found


def _without(name: str, text: str) -> tuple[str, ...]:
    return tuple("" if word == name else word for word in re.split(r"(\w+)", text))


def _sole_definitions(body: list[ast.stmt]) -> dict[str, ast.stmt]:
    found: dict[str, list[ast.stmt]] = {}
    for node in body:
        match node:
            case ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name), value=ast.expr()):
                found.setdefault(name, []).append(node)
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) if not node.decorator_list:
                found.setdefault(name, []).append(node)
    return {name: nodes[0] for name, nodes in found.items() if len(nodes) == 1}


def _may_be_held(source: Source, node: ast.stmt, name: str) -> bool:
    """A function that is only ever called, and soon returns, is simply deleted and added."""
    return (
        not isinstance(node, FunctionNode)
        or any(isinstance(each, Loop) for each in statements(node.body, into_scopes=False))
        or re.search(rf"\b{name}\b(?!\s*\()", source.text) is not None
    )


def with_new_names(node: ast.stmt, renames: dict[str, str]) -> ast.stmt:
    if renames.keys().isdisjoint(_names_in(node)):
        return node
    node = copy.deepcopy(node)
    for each in ast.walk(node):
        if isinstance(each, ast.Name):
            each.id = renames.get(each.id, each.id)
    return node
