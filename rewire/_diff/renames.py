"""Recognising a variable or a function under a new name, so that it keeps its state."""

import ast
import copy
from collections.abc import Hashable, Iterable

from rewire._diff import fingerprints
from rewire._diff.names import parameters, uses_of
from rewire._diff.parsing import is_unread
from rewire._diff.source import (
    Body,
    FunctionNode,
    Loop,
    ScopeNode,
    Source,
    blocks,
    own_parts,
    statements,
    without_hint,
)


def renamed_variables(
    old_body: Body,
    body: Body,
    old_above: list[ast.stmt],
    above: list[ast.stmt],
    nest: dict[Loop, Loop],
) -> dict[str, str]:
    """Return the old names of a function's variables, by their new ones.

    A new variable that starts out just as one did that is gone is that one.
    """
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
        if not isinstance(node, ast.Assign):
            continue
        for old in map(without_hint, old_above):
            if isinstance(old, ast.Assign) and _same_apart_from_names(old.value, node.value, gone):
                starts.append((node.targets[0], old.targets[0]))
    for later, earlier in starts:
        after, before = _names_in(later), _names_in(earlier)
        if len(after) == len(before):
            candidates += zip(after, before, strict=True)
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
    """Compare two expressions, which may themselves use variables that are renamed."""
    before, after = _names_in(old), _names_in(new)
    if len(before) != len(after):
        return False
    old = copy.deepcopy(old)
    for node, name in zip(
        (n for n in ast.walk(old) if isinstance(n, ast.Name)), after, strict=True
    ):
        node.id = name if node.id in gone else node.id
    return fingerprints.as_statement(old) == fingerprints.as_statement(new)


def is_renamed(versions: Iterable[tuple[Source, Source]], old: str, new: str) -> bool:
    """Tell whether, in some old and new source, code that used one name now uses the other.

    That is so if one function does, or if one statement differs in nothing but names.
    """
    for before, after in versions:
        if old in before.text and new in after.text:
            common = before.identifiers & after.identifiers
            if not _uses(before, old, common).isdisjoint(_uses(after, new, common)):
                return True
    return False


def _uses(source: Source, name: str, common: frozenset[str]) -> set[Hashable]:
    """Return the names of the functions that read a name, and the forms of those statements."""
    found: set[Hashable] = set()
    todo: list[tuple[ast.stmt, tuple[str, ...]]] = [(node, ()) for node in source.tree.body]
    while todo:
        node, scope = todo.pop()
        inner = (*scope, node.name) if isinstance(node, ScopeNode) else scope
        todo += [(child, inner) for _, block in blocks(node) for child in block]
        parts = own_parts(node)
        if _reads(node, name) or any(
            _reads(each, name) for part in parts for each in ast.walk(part)
        ):
            form = fingerprints.fingerprint(parts)
            found.add(tuple(_anonymous(word, name, common) for word in form))
            if scope:
                found.add(scope)
    return found


def _reads(node: ast.AST, name: str) -> bool:
    match node:
        case ast.Name(word, ast.Load()) | ast.Attribute(_, word, ast.Load()):
            return word == name
        case ast.AugAssign(ast.Name(word) | ast.Attribute(_, word)):
            return word == name
    return False


def _anonymous(word: Hashable, name: str, common: frozenset[str]) -> Hashable:
    """Blank the name, and any other that only one version has, since it may be renamed too."""
    if type(word) is not str:
        return word
    return "<the name>" if word == name else word if word in common else "<another name>"


def renamed_members(
    old: Source, old_body: list[ast.stmt], new: Source, new_body: list[ast.stmt]
) -> dict[str, str]:
    """Return the new names in a module or class, by the old.

    A name counts as renamed if its statement is otherwise the same, and its uses went with it.
    """
    before, after = _sole_definitions(old_body), _sole_definitions(new_body)
    added = [name for name in after if name not in before]
    lost = [name for name in before if name not in after]
    if not (added and lost):
        return {}
    candidates: dict[Hashable, list[str]] = {}
    old_names, names = uses_of(*old_body).binds, uses_of(*new_body).binds
    for name in added:
        if name not in old_names:
            candidates.setdefault(_without(name, after[name]), []).append(name)
    found: dict[str, str] = {}
    for name in lost:
        alike = candidates.get(_without(name, before[name]), [])
        if alike and name not in names and _may_be_held(old, before[name], name):
            if other := next((n for n in alike if is_renamed([(old, new)], name, n)), None):
                alike.remove(other)
                found[name] = other
    return found


def _without(name: str, node: ast.stmt) -> Hashable:
    return tuple(None if word == name else word for word in fingerprints.fingerprint(node))


def _sole_definitions(body: list[ast.stmt]) -> dict[str, ast.stmt]:
    found: dict[str, list[ast.stmt]] = {}
    for node in body:
        match node:
            case ast.Assign([ast.Name(name)]):
                found.setdefault(name, []).append(node)
            case ast.AnnAssign(ast.Name(name)) if is_unread(node) or node.value:
                found.setdefault(name, []).append(node)
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name):
                found.setdefault(name, []).append(node)
    return {name: nodes[0] for name, nodes in found.items() if len(nodes) == 1}


def _may_be_held(source: Source, node: ast.stmt, name: str) -> bool:
    """Rule out a function that is only ever called and soon returns: it is deleted and added."""
    if not isinstance(node, FunctionNode):
        return True
    if any(isinstance(each, Loop) for each in statements(node.body, into_scopes=False)):
        return True
    nodes = list(ast.walk(source.tree))
    callees = {each.func for each in nodes if isinstance(each, ast.Call)}
    return any(_reads(each, name) and each not in callees for each in nodes)


def with_new_names(node: ast.stmt, renames: dict[str, str]) -> ast.stmt:
    if renames.keys().isdisjoint(_names_in(node)):
        return node
    node = copy.deepcopy(node)
    for each in ast.walk(node):
        if isinstance(each, ast.Name):
            each.id = renames.get(each.id, each.id)
    return node
