"""Reads from a class's source the expressions with which attributes start."""

import ast
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from types import CodeType
from typing import Any

from rewire._apply.classes.fields.methods import Latest, analysis_of, methods_of
from rewire._apply.classes.fields.slicing import Constructor
from rewire._bytecode import shapes, usage
from rewire._diff.names import Path, defaults, mangled, uses_of
from rewire._diff.source import Outline, copied

_inputs = Latest[dict[str, set[Path]]](4096)


@dataclass(frozen=True)
class InitialValue:
    """The one assignment that gives an attribute its first value."""

    method: ast.FunctionDef
    line: int
    written: ast.expr
    alone: ast.expr | None
    """A form that needs no call of the method, if there is one. Defaults stand for arguments."""


class InitialValues:
    """The attributes that the methods of a class statement assign."""

    def __init__(self, outline: Outline, node: ast.ClassDef) -> None:
        self._name = node.name
        methods = (m for m in methods_of(node).values() if _stores_an_attribute(outline, m))
        self._texts = {method: outline.text_of(method) for method in methods}
        self._inputs = {method: self._inputs_of(outline, method) for method in self._texts}
        self._setters = Counter(name for each in self._inputs.values() for name in each)

    def may_differ_from(self, other: "InitialValues") -> set[str]:
        """Return the attributes whose assignments are not certainly the same in another version."""
        if self._setters.keys() != other._setters.keys() or self._name != other._name:
            return set(self._setters)
        texts = set(other._texts.values())
        edited = (m for m, text in self._texts.items() if text not in texts)
        return {name for method in edited for name in self._inputs[method]}

    def reading(self, is_wanted: Callable[[Path], bool]) -> set[str]:
        """Return the attributes for which some assignment may read a wanted path."""
        inputs = (pair for each in self._inputs.values() for pair in each.items())
        return {name for name, paths in inputs if any(map(is_wanted, paths))}

    def of(self, names: Collection[str]) -> dict[str, InitialValue]:
        """Return those that `__init__` always assigns, and that only one other method assigns."""
        found = {}
        for method, assigned in self._inputs.items():
            is_decorated = method.decorator_list and method.name != "__init__"
            if is_decorated or assigned.keys().isdisjoint(names):
                continue
            analysis = Constructor(method)
            for name, value in analysis.initial_values().items():
                is_first = method.name == "__init__" or self._setters[name] == 1
                if name in names and is_first and analysis.always_assigns(name):
                    alone = _without_the_call(value, analysis, self._name, self._setters)
                    is_argument_of_a_setter = method.name != "__init__" and (
                        uses_of(value).read_names & analysis.variables
                    )
                    if not is_argument_of_a_setter:
                        found[mangled(name, self._name)] = InitialValue(
                            method, value.lineno, value, alone
                        )
        return found

    def _inputs_of(self, outline: Outline, method: ast.FunctionDef) -> dict[str, set[Path]]:
        """Map the attributes that a method assigns to all that either form of a value reads."""

        def find() -> dict[str, set[Path]]:
            analysis = analysis_of(outline, method)
            return {
                name: uses_of(value, _substituted(value, analysis, self._name, ())).reads
                for name, value in analysis.initial_values().items()
            }

        return _inputs.get((self._texts[method], self._name), find)


def _stores_an_attribute(outline: Outline, method: ast.FunctionDef) -> bool:
    def stores(code: CodeType) -> bool:
        return bool(usage.stored_attributes(code)) or any(map(stores, shapes.nested(code)))

    definition = outline.definition_of(method)
    return bool(definition and stores(definition.code))


def _without_the_call(
    value: ast.expr, method: Constructor, class_name: str, attributes: Collection[str]
) -> ast.expr | None:
    uses = uses_of(value)
    if uses.has_lambda or any(path[0] == method.instance for path in uses.calls):
        return None
    result = _substituted(value, method, class_name, attributes)
    return None if uses_of(result).read_names & method.variables else result


def _substituted(
    value: ast.expr, method: Constructor, class_name: str, attributes: Collection[str]
) -> ast.expr:
    if isinstance(value, ast.Constant):
        return value
    result: ast.expr = _Substitute(method, class_name, attributes).visit(copied(value))
    return result


class _Substitute(ast.NodeTransformer):
    """Puts defaults in the place of parameters, and the class in that of the instance."""

    def __init__(self, method: Constructor, class_name: str, attributes: Collection[str]) -> None:
        self._method, self._class_name, self._attributes = method, class_name, attributes

    def visit_Name(self, node: ast.Name) -> Any:
        default = defaults(self._method.node.args).get(node.id)
        return copied(default) if default and node.id not in self._method.rebound else node

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        is_own = isinstance(node.value, ast.Name) and node.value.id == self._method.instance
        if is_own and node.attr not in self._attributes:
            node.value = ast.copy_location(ast.Name(self._class_name, ast.Load()), node.value)
        return self.generic_visit(node)
