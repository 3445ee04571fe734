"""Reads from a class's source the expressions with which attributes start."""

import ast
import copy
from collections import Counter
from dataclasses import dataclass
from typing import Any

from rewire._apply.classes.fields.slicing import Constructor
from rewire._diff.names import defaults, mangled, uses_of
from rewire._diff.source import statements


@dataclass(frozen=True)
class InitialValue:
    """The one assignment that gives an attribute its first value."""

    method: ast.FunctionDef
    line: int
    written: ast.expr
    alone: ast.expr | None
    """A form that needs no call of the method, if there is one. Defaults stand for arguments."""


def methods_of(node: ast.ClassDef) -> dict[str, ast.FunctionDef]:
    steps = statements(node.body, into_scopes=False)
    return {step.name: step for step in steps if isinstance(step, ast.FunctionDef)}


def initial_values(node: ast.ClassDef) -> dict[str, InitialValue]:
    """Return what `__init__` always assigns, and what only one other method assigns."""
    methods = {m: Constructor(m) for m in methods_of(node).values() if _stores_an_attribute(m)}
    setters = Counter(name for each in methods.values() for name in each.initial_values())
    found = {}
    for method, analysis in methods.items():
        if method.decorator_list and method.name != "__init__":
            continue
        for name, value in analysis.initial_values().items():
            is_first = method.name == "__init__" or setters[name] == 1
            if is_first and analysis.always_assigns(name):
                alone = _without_the_call(value, analysis, node.name, set(setters))
                is_argument_of_a_setter = method.name != "__init__" and (
                    uses_of(value).read_names & analysis.variables
                )
                if not is_argument_of_a_setter:
                    found[mangled(name, node.name)] = InitialValue(
                        method, value.lineno, value, alone
                    )
    return found


def _stores_an_attribute(method: ast.FunctionDef) -> bool:
    return any(type(n) is ast.Attribute and type(n.ctx) is ast.Store for n in ast.walk(method))


def _without_the_call(
    value: ast.expr, method: Constructor, class_name: str, attributes: set[str]
) -> ast.expr | None:
    rebound = uses_of(*method.node.body).binds
    given = {name: v for name, v in defaults(method.node.args).items() if name not in rebound}

    class Substitute(ast.NodeTransformer):
        """Puts defaults in the place of parameters, and the class in that of the instance."""

        def visit_Name(self, node: ast.Name) -> Any:
            return copy.deepcopy(given.get(node.id, node))

        def visit_Attribute(self, node: ast.Attribute) -> Any:
            is_own = isinstance(node.value, ast.Name) and node.value.id == method.instance
            if is_own and node.attr not in attributes:
                node.value = ast.copy_location(ast.Name(class_name, ast.Load()), node.value)
            return self.generic_visit(node)

    uses = uses_of(value)
    if uses.has_lambda or any(path[0] == method.instance for path in uses.calls):
        return None
    result: ast.expr = Substitute().visit(copy.deepcopy(value))
    return None if uses_of(result).read_names & method.variables else result
