"""Finds what a name, a path or a simple expression stands for, without running the user's code."""

import ast
import copy
from collections.abc import Callable
from types import CellType, FrameType, MemberDescriptorType
from typing import Any

from rewire._bytecode import memory, shapes
from rewire._diff.names import Path, path_of
from rewire._model import raw

Lookup = Callable[[str], Any]
"""Gives the value of a name, or raw.MISSING."""

COMPUTED: Any = object()
"""Stands for something that exists, but that only running code could produce."""

_PURE = (
    *(ast.Constant, ast.Tuple, ast.List, ast.Set, ast.Dict, ast.JoinedStr, ast.FormattedValue),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp),
)


def names_of(frame: FrameType) -> Lookup:
    """Look names up as a frame does. `f_locals` would leave a copy that keeps the values alive."""
    code = frame.f_code
    if not code.co_flags & shapes.OPTIMIZED:
        own = frame.f_locals
        return lookup_in(own if type(own) is dict else {}, frame.f_globals, frame.f_builtins)
    slots, outer = shapes.slot_names(code), lookup_in(frame.f_globals, frame.f_builtins)

    def value(name: str) -> Any:
        if name not in slots:
            return outer(name)
        try:
            (found,) = memory.slot_values(frame, (slots.index(name),))
        except ValueError:
            return raw.MISSING
        is_cell = type(found) is CellType and name in (*code.co_cellvars, *code.co_freevars)
        return raw.cell_value(found) if is_cell else found

    return value


def lookup_in(*scopes: dict[str, Any]) -> Lookup:
    return lambda name: next((scope[name] for scope in scopes if name in scope), raw.MISSING)


def attribute(value: object, name: str) -> Any:
    """Return an attribute as it is stored. A method comes unbound, a property as itself."""
    if raw.is_a(value, type):
        return raw.class_attribute(value, name)
    found = raw.own_dict(value).get(name, raw.MISSING)
    if found is raw.MISSING:
        found = raw.class_attribute(type(value), name)
        if type(found) is MemberDescriptorType:
            try:
                return found.__get__(value)
            except AttributeError:
                return raw.MISSING
    return found


def resolve(path: Path, lookup: Lookup) -> Any:
    """Follow a path. Return raw.MISSING if it leads nowhere, or COMPUTED if code would decide."""
    value = lookup(path[0])
    for step in path[1:]:
        if value is raw.MISSING:
            break
        if raw.class_attribute(type(value), "__get__") is not raw.MISSING and not callable(value):
            return COMPUTED
        if type(step) is str:
            value = attribute(value, step)
        elif raw.is_a(value, dict):
            value = dict.get(value, step[0], raw.MISSING)
        else:
            return COMPUTED
    return value


def evaluate(node: ast.expr, lookup: Lookup) -> Any:
    """Compute an expression of literals and plain data. Return raw.MISSING for any other."""
    values: dict[str, Any] = {}

    class Inlined(ast.NodeTransformer):
        """Puts a variable of its own in the place of each path."""

        def visit(self, node: ast.AST) -> Any:
            if isinstance(node, _PURE) or not isinstance(node, ast.expr):
                return self.generic_visit(node)
            path = path_of(node)
            if path is None or not raw.is_plain(value := resolve(path, lookup)):
                raise ValueError
            values[name := f"_{len(values)}"] = value
            return ast.Name(name, ast.Load())

    try:
        tree = ast.fix_missing_locations(ast.Expression(Inlined().visit(copy.deepcopy(node))))
        return eval(compile(tree, "<value>", "eval"), {"__builtins__": {}}, values)
    except Exception:
        return raw.MISSING
