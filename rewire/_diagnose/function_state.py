"""Names what the old code of an edited function has left in the module's globals."""

import ast
import sys
import typing
from collections.abc import Hashable, Iterator
from types import FunctionType

from rewire._diff.fingerprints import fingerprint
from rewire._diff.names import path_of, uses_of
from rewire._diff.source import FunctionNode
from rewire._model import raw
from rewire._model.events import Note
from rewire._model.notes import Code, listed
from rewire._runtime.applied import AppliedModule


def globals_computed_once(module: AppliedModule) -> Iterator[Note]:
    """Name each global that is already set, though the code that sets it once is edited."""
    for diff in module.plan.members.values():
        if not (diff.old and diff.new and "global" in diff.new.text):
            continue
        if not (isinstance(diff.new.node, FunctionNode) and diff.old.node):
            continue
        old, new = _computed_once(diff.old.node), _computed_once(diff.new.node)
        has_moved = diff.edited or diff.old.line != diff.new.line
        stale: set[str] = set()
        for name, nodes in new.items():
            value = module.history.namespace.get(name)
            is_edited = name in old and fingerprint(old[name]) != fingerprint(nodes)
            is_misplaced = name in old and has_moved and _is_place(value)
            if value is not None and (
                is_edited or is_misplaced or stale & uses_of(*nodes).read_names
            ):
                stale.add(name)
                cause = diff.new.definition.code.co_qualname
                reason = (
                    f"stale: the old `{cause}` computed it, and the new one finds it already set"
                )
                advice = "set it back to None, or restart the program"
                filename = module.plan.new.filename
                yield Code.STALE_GLOBAL.note(name, filename, diff.new.line, reason, advice)


def tables_of_results(module: AppliedModule) -> Iterator[Note]:
    """Name each global dict in which an edited function looks up what it has computed before."""
    for diff in module.plan.members.values():
        if not (diff.old and diff.new and diff.own_code_edited and " in " in diff.new.text):
            continue
        if not (isinstance(diff.new.node, FunctionNode) and diff.old.node):
            continue
        named = map(module.history.namespace.get, diff.new.definition.code.co_names)
        if not (diff.new.definition.children or any(raw.is_a(each, dict) for each in named)):
            continue
        old, new = _memoised(diff.old.node), _memoised(diff.new.node)
        for name in sorted(old.keys() & new.keys() - module.rebound.keys()):
            table = module.history.namespace.get(name)
            if old[name] != new[name] and raw.is_a(table, dict) and dict.__len__(table):
                cause = diff.new.definition.code.co_qualname
                reason = f"stale: `{name}` holds results of its old code"
                advice = f"empty `{name}`, or restart the program"
                filename = module.plan.new.filename
                yield Code.STALE_CACHE.note(cause, filename, diff.new.line, reason, advice)


def _memoised(function: ast.AST) -> dict[str, Hashable]:
    """Find the tables that are asked for a key and returned from, with how each is filled."""
    found: dict[str, Hashable] = {}
    returned = set()
    for node in ast.walk(function):
        match node:
            case ast.Return(ast.Subscript(ast.Name(name))):
                returned.add(name)
            case ast.If(ast.Compare(_, [ast.NotIn()], [ast.Name(name)]), body):
                found[name] = fingerprint(body)
            case ast.If(ast.Compare(_, [ast.In()], [ast.Name(name)]), [ast.Return()]):
                found[name] = fingerprint(getattr(function, "body", None))
    filled = uses_of(*getattr(function, "body", ())).filled_names
    return {name: form for name, form in found.items() if name in returned & filled}


def _is_place(value: object) -> bool:
    """Tell whether it is how the standard library says on which line some code was."""
    places = ("traceback", "FrameSummary"), ("inspect", "Traceback"), ("inspect", "FrameInfo")
    return any(type(value) is raw.own_dict(sys.modules.get(m)).get(name) for m, name in places)


def _computed_once(function: ast.AST) -> dict[str, list[ast.stmt]]:
    """Find `x = x or ...` and `if x is None: x = ...`, and return how each x is computed."""
    declared: set[str] = set()
    found: dict[str, list[ast.stmt]] = {}
    for node in ast.walk(function):
        match node:
            case ast.Global(names):
                declared.update(names)
            case ast.Assign([ast.Name(name)], ast.BoolOp(ast.Or(), [ast.Name(first), *_])):
                if name == first:
                    found[name] = [node]
            case ast.If(ast.Compare(ast.Name(name), [ast.Is()], [ast.Constant(None)]), body):
                if name in uses_of(*body).binds:
                    found[name] = body
    return {name: form for name, form in found.items() if name in declared}


def old_code_held_by_decorators(module: AppliedModule) -> Iterator[Note]:
    """Name the functions whose decorator has read their `__code__`, if that code is still held."""
    history, plan = module.history, module.plan
    victims: dict[str, list[tuple[str, int]]] = {}
    for diff in plan.members.values():
        if not (diff.old and diff.new and isinstance(diff.new.node, FunctionNode)):
            continue
        definition = diff.new.definition
        if definition.type.descriptor not in plan.changed_types:
            continue
        for node in diff.new.node.decorator_list:
            path = path_of(node)
            decorator = path and raw.resolve(history.namespace.get(path[0], raw.MISSING), path[1:])
            if decorator is typing.overload:  # it keeps the function, which follows
                continue
            if type(decorator) is FunctionType and "__code__" in decorator.__code__.co_names:
                member = history.dispatcher(definition.type.descriptor).member(diff.descriptor)
                if member.users(but=[each.code for each in member.executors[:1]]):
                    place = definition.code.co_qualname, diff.new.line
                    victims.setdefault("@" + ast.unparse(node), []).append(place)
    for label, places in victims.items():
        names = ", ".join(dict.fromkeys(name for name, _ in places))
        reason = f"{listed([label])} has read the old `__code__`, and does not know the new one"
        advice = "if that matters, restart the program"
        yield Code.STALE_DECORATOR.note(names, plan.new.filename, places[0][1], reason, advice)
