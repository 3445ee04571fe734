"""Reads an `except` clause or an `__exit__` method, to tell what it would do with an error.

None of the program's code runs. A condition counts as open unless it only tests stored values.
"""

import ast
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from rewire._diff.names import Path, path_of, uses_of
from rewire._diff.source import ScopeNode, blocks
from rewire._model import raw
from rewire._runtime import lookup

UNKNOWN: Any = raw.MISSING


@dataclass
class Ways:
    """The ways in which a block may end."""

    falls_through: bool = False
    jumps: bool = False  # by `break` or `continue`
    returns: list[ast.expr | None] = field(default_factory=list)
    raises: list[ast.expr | None] = field(default_factory=list)

    def add(self, other: "Ways") -> None:
        """Take over the ways in which another block leaves early."""
        self.jumps |= other.jumps
        self.returns += other.returns
        self.raises += other.raises


class Reader:
    """Follows the paths through one block that an error leaves open."""

    def __init__(self, block: list[ast.stmt], names: lookup.Lookup) -> None:
        self._block, self._names = block, names
        uses = uses_of(*block)
        self._written: set[Path] = {(name,) for name in uses.binds} | uses.stores
        self.has_tested = False
        """Whether a path was ruled out by a value, which may be another one next time."""

    def ways(self, block: list[ast.stmt] | None = None) -> Ways:
        ways = Ways(falls_through=True)
        for node in self._block if block is None else block:
            inner = self._ways_of(node)
            ways.add(inner)
            if not inner.falls_through:
                ways.falls_through = False
                break
        return ways

    def _ways_of(self, node: ast.stmt) -> Ways:
        match node:
            case ast.Return(value):
                return Ways(returns=[value])
            case ast.Raise(exception):
                return Ways(raises=[exception])
            case ast.Break() | ast.Continue():
                return Ways(jumps=True)
            case ast.If(test, body, orelse):
                truth = self.truth(test)
                self.has_tested |= truth is not None
                return self._either(
                    [body, orelse] if truth is None else [body if truth else orelse]
                )
            case ast.With(body=body) | ast.AsyncWith(body=body):
                return self.ways(body)
            case ast.Try(body, handlers, orelse, finalbody):
                ways = self._either([[*body, *orelse], *(clause.body for clause in handlers)])
                last = self.ways(finalbody)
                ways.add(last)
                return ways if last.falls_through else last
        if isinstance(node, ScopeNode):
            return Ways(falls_through=True)
        ways = self._either([[], *(block for _, block in blocks(node))])
        ways.jumps &= isinstance(node, ast.Match)  # a loop takes its own
        return ways

    def _either(self, arms: Iterable[list[ast.stmt]]) -> Ways:
        ways = Ways()
        for arm in map(self.ways, arms):
            ways.add(arm)
            ways.falls_through |= arm.falls_through
        return ways

    def value(self, node: ast.expr) -> Any:
        """Return what an expression stands for, or UNKNOWN."""
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Tuple):
            items = tuple(map(self.value, node.elts))
            return UNKNOWN if any(item is UNKNOWN for item in items) else items
        path = path_of(node)
        if path is None or any(path[:n] in self._written for n in range(1, len(path) + 1)):
            return UNKNOWN
        value = lookup.resolve(path, self._names)
        return UNKNOWN if value is lookup.COMPUTED or type(value) is property else value

    def truth(
        self, node: ast.expr, otherwise: Callable[[ast.expr], bool | None] | None = None
    ) -> bool | None:
        """Tell whether an expression is true, or give None. `otherwise` judges calls and locals."""
        match node:
            case ast.UnaryOp(ast.Not(), operand):
                truth = self.truth(operand, otherwise)
                return None if truth is None else not truth
            case ast.BoolOp(operator, values):
                decisive = isinstance(operator, ast.Or)
                truths = [self.truth(each, otherwise) for each in values]
                return decisive if decisive in truths else None if None in truths else not decisive
            case ast.Compare(left, [comparison], [right]):
                return _compare(self.value(left), comparison, self.value(right))
            case ast.Call(function, [subject, kinds], []) if self.value(function) is isinstance:
                value = self.value(subject)
                return None if value is UNKNOWN else is_subclass(type(value), self.value(kinds))
            case ast.Call(function, [subject, kinds], []) if self.value(function) is issubclass:
                return is_subclass(self.value(subject), self.value(kinds))
            case ast.Call(function, [argument], []) if self.value(function) is bool:
                return self.truth(argument, otherwise)
            case ast.Await(awaited):
                return self.truth(awaited, otherwise)
        value = self.value(node)
        if value is UNKNOWN:
            return otherwise(node) if otherwise else None
        if raw.is_exactly(value, type(None), bool, int, str, tuple):
            return bool(value)
        return True if raw.is_a(value, type) or raw.is_a(value, BaseException) else None


def is_subclass(kind: Any, kinds: Any) -> bool | None:
    """Match a class as `except` does, or give None if either side is not known."""
    if not raw.is_a(kind, type):
        return None
    if type(kinds) is tuple:
        verdicts = [is_subclass(kind, each) for each in kinds]
        return True if True in verdicts else None if None in verdicts else False
    return any(base is kinds for base in raw.mro(kind)) if raw.is_a(kinds, type) else None


def _compare(left: Any, operator: ast.cmpop, right: Any) -> bool | None:
    if left is UNKNOWN or right is UNKNOWN:
        return None
    is_simple = raw.is_plain(left) or raw.is_a(left, type)
    if isinstance(operator, ast.Is | ast.IsNot):
        result = left is right
    elif isinstance(operator, ast.Eq | ast.NotEq) and is_simple:
        if type(left) is not type(right) and not (left is None or right is None):
            return None
        result = raw.same_data(left, right)
    elif isinstance(operator, ast.In | ast.NotIn) and is_simple and type(right) is tuple:
        result = any(raw.same_data(left, item) for item in right)
    else:
        return None
    return result != isinstance(operator, ast.IsNot | ast.NotEq | ast.NotIn)
