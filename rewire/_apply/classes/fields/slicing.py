"""Cuts out of a constructor the statements that give some attributes their values."""

import ast
import copy
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rewire._diff.names import Uses, parameters, uses_of
from rewire._diff.source import ScopeNode, blocks, copied, own_parts, statements, without_hint

_DEFERRED = (ast.Lambda, ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


def variable_for(attribute: str) -> str:
    """Name the variable for an attribute. It is no identifier, so that nothing clashes with it."""
    return f"self.{attribute}"


@dataclass
class Slice:
    """Holds the statements that compute some attributes, and the variables that they need."""

    attributes: set[str]
    kept: set[ast.stmt]
    variables: set[str]  # the parameters and locals that the statements read


class Constructor:
    """Analyses a method that sets up an instance, naming attributes as the source does."""

    def __init__(self, node: ast.FunctionDef) -> None:
        self.parameters = [parameter.arg for parameter in parameters(node.args)]
        self.instance = self.parameters[0] if self.parameters else ""
        self.node: ast.FunctionDef = _with_plain_assignments(node, self.instance)
        self.steps = list(statements(self.node.body, into_scopes=False))
        self.is_conditional = False  # whether some instances are made without it

    @cached_property
    def _uses(self) -> dict[ast.stmt, Uses]:
        return {step: uses_of(*_own_parts(step)) for step in self.steps}

    @cached_property
    def variables(self) -> set[str]:
        return {*self.parameters}.union(*(uses.binds for uses in self._uses.values()))

    @cached_property
    def lines(self) -> dict[str, int]:
        """The line on which each attribute is first assigned."""
        return {name: s.lineno for s in reversed(self.steps) for name in self._stores(s)}

    @cached_property
    def rebound(self) -> set[str]:
        """The names that its statements bind."""
        return uses_of(*self.node.body).binds

    def methods_called(self) -> list[str]:
        paths = (path for uses in self._uses.values() for path in sorted(uses.calls, key=str))
        return [path[1] for path in paths if len(path) == 2 and path[0] == self.instance]

    def always_calls(self, method: str) -> bool:
        plain = (step for step in self.node.body if not any(blocks(step)))
        return any((self.instance, method) in self._uses[step].calls for step in plain)

    def always_assigns(self, attribute: str) -> bool:
        if self.is_conditional:
            return False
        for step in self.node.body:
            if attribute in self._stores(step):
                return True
            if any(isinstance(s, ast.Return) for s in statements([step], into_scopes=False)):
                break
        return False

    def kept_in_attributes(self) -> dict[str, str]:
        """Map variables to the attributes into which a plain `self.x = variable` put them."""
        found: dict[str, str] = {}
        for step in self.steps:
            found = {name: at for name, at in found.items() if name not in self._uses[step].binds}
            if step not in self.node.body:
                continue
            for attribute, value in self._plain_stores(step):
                if isinstance(value, ast.Name) and value.id in self.variables:
                    found.setdefault(value.id, attribute)
        return found

    def initial_values(self) -> dict[str, ast.expr]:
        return dict(pair for step in self.steps for pair in self._plain_stores(step))

    def slices(self, attributes: Collection[str], known: Collection[str]) -> list[Slice]:
        """Cut a slice for each attribute, or one for those that share a statement.

        `known` variables need no statement.
        """
        found: list[Slice] = []
        for attribute in attributes:
            part = self._slice(attribute, known)
            for other in [each for each in found if self._overlap(each, part)]:
                found.remove(other)
                part = Slice(
                    part.attributes | other.attributes,
                    part.kept | other.kept,
                    part.variables | other.variables,
                )
            found.append(part)
        return found

    def body_of(self, part: Slice) -> list[ast.stmt]:
        """Return a slice's statements, with variables for the attributes that they assign."""
        assigned = {name for step in part.kept for name in self._stores(step)}
        detach = _Detached(self.instance, assigned, part.attributes)
        return [detach.visit(copied(step)) for step in pruned(self.node.body, part.kept)]

    def _overlap(self, a: Slice, b: Slice) -> bool:
        return any(self._uses[step].binds or self._stores(step) for step in a.kept & b.kept)

    def _slice(
        self, attribute: str, known: Collection[str], also: Collection[ast.stmt] = ()
    ) -> Slice:
        part = Slice({attribute}, set(), set())
        own = (self.instance, attribute)
        todo = [
            step
            for step, uses in self._uses.items()
            if attribute in self._stores(step) or any(path[:2] == own for path in uses.fills)
        ]
        todo += also
        while todo:
            step = todo.pop()
            if step in part.kept:
                continue
            part.kept.add(step)
            todo += [s for s in self.steps if any(step in block for _, block in blocks(s))]
            names = {n.id for p in _own_parts(step) for n in ast.walk(p) if isinstance(n, ast.Name)}
            if isinstance(step, ScopeNode):
                names |= {n.id for n in ast.walk(step) if isinstance(n, ast.Name)}
            for name in (names & self.variables) - part.variables - {self.instance}:
                part.variables.add(name)
                if name not in known:
                    uses = self._uses.items()
                    todo += [s for s, u in uses if name in u.binds or name in u.filled_names]
        return part

    def _stores(self, step: ast.stmt) -> set[str]:
        if isinstance(step, ast.Delete):
            return set()
        paths = (path for path in self._uses[step].stores if len(path) == 2)
        return {path[1] for path in paths if path[0] == self.instance and type(path[1]) is str}

    def _plain_stores(self, step: ast.stmt) -> list[tuple[str, ast.expr]]:
        if not isinstance(step, ast.Assign):
            return []
        pairs = [(target, step.value) for target in step.targets]
        match pairs:
            case [(ast.Tuple(targets), ast.Tuple(values))]:
                pairs = list(zip(targets, values, strict=False))
        return [(name, v) for target, v in pairs if (name := _attribute(target, self.instance))]


def _attribute(node: ast.AST, instance: str) -> str | None:
    match node:
        case ast.Attribute(ast.Name(name), attribute) if name == instance:
            return attribute
    return None


def _own_parts(step: ast.stmt) -> list[ast.AST]:
    """Return the parts of a statement, without the statements in it."""
    if isinstance(step, ScopeNode) or not any(blocks(step)):
        return [step]
    return own_parts(step)


def pruned(body: list[ast.stmt], kept: Collection[ast.stmt], inner: bool = False) -> Any:
    """Return a block with only the kept statements, and the jumps that steer their loops."""
    result = []
    for step in body:
        if step in kept:
            result.append(step if isinstance(step, ScopeNode) else _pruned_inside(step, kept))
        elif inner and isinstance(step, ast.Break | ast.Continue):
            result.append(step)
        elif inner and isinstance(step, ast.If) and _jumps(step):
            result.append(_pruned_inside(step, kept))
    return result


def _jumps(step: ast.If) -> bool:
    return any(isinstance(s, ast.Break | ast.Continue) for s in (*step.body, *step.orelse))


def _pruned_inside(node: Any, kept: Collection[ast.stmt]) -> Any:
    node = copy.copy(node)
    for field in ("body", "orelse", "finalbody"):
        if block := getattr(node, field, None):
            setattr(node, field, pruned(block, kept, inner=True) or [ast.Pass()])
    for field in ("handlers", "cases"):
        if clauses := getattr(node, field, None):
            setattr(node, field, [_pruned_inside(clause, kept) for clause in clauses])
    return node


def _with_plain_assignments(node: Any, instance: str) -> Any:
    """Give every way to set an attribute the form `self.x = value`. Expressions are not copied."""
    match node:
        case ast.AnnAssign():
            return without_hint(node)
        case ast.Expr(
            ast.Call(
                ast.Name("setattr") | ast.Attribute(attr="__setattr__"),
                [ast.Name(name) as owner, ast.Constant(str(attribute)), value],
            )
        ) if name == instance:
            target = ast.Attribute(owner, attribute, ast.Store())
            return ast.copy_location(ast.Assign([target], value), node)
    for field in ("body", "handlers", "cases", "orelse", "finalbody"):
        if block := getattr(node, field, None):
            node = copy.copy(node)
            setattr(node, field, [_with_plain_assignments(each, instance) for each in block])
    return node


class _Detached(ast.NodeTransformer):
    """Turns the attributes that a slice assigns into variables."""

    def __init__(self, instance: str, assigned: set[str], wanted: set[str]) -> None:
        self._instance, self._assigned, self._wanted = instance, assigned, wanted

    def visit(self, node: ast.AST) -> Any:
        return node if isinstance(node, _DEFERRED) else super().visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = _attribute(node, self._instance)
        if name in (self._wanted if isinstance(node.ctx, ast.Load) else self._assigned):
            return ast.copy_location(ast.Name(variable_for(node.attr), node.ctx), node)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if isinstance(node.func, ast.Name) and node.func.id == "super" and not node.args:
            node.args = [ast.Name(name, ast.Load()) for name in ("__class__", self._instance)]
        return self.generic_visit(node)
