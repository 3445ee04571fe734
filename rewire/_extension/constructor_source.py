"""Reads from a class's source which methods set up an instance, and what each statement serves."""

from __future__ import annotations

import ast
import copy
from collections.abc import Collection

from rewire._apply.classes.fields.methods import methods_of
from rewire._apply.classes.fields.slicing import Constructor, Slice
from rewire._diff.names import mangled, path_of
from rewire._diff.source import without_docstring
from rewire._extension.news import own_uses


class Method(Constructor):
    """Analyses a constructor of a class that has methods which set an attribute by its name."""

    def __init__(self, node: ast.FunctionDef, owner: str, setters: Collection[str]) -> None:
        self._setters = setters
        node = copy.deepcopy(node)
        for each in ast.walk(node):
            if isinstance(each, ast.Attribute):
                each.attr = mangled(each.attr, owner)
        node.body = without_docstring(node.body)
        super().__init__(node)
        self.own_steps = [step for step in self.steps if not isinstance(step, ast.Pass)]

    def _stores(self, step: ast.stmt) -> set[str]:
        match step:
            case ast.Expr(
                ast.Call(ast.Attribute(ast.Name(owner), method), [ast.Constant(name), *_])
            ):
                if owner == self.instance and method in self._setters and type(name) is str:
                    return {name}
        return super()._stores(step)

    def attributes_read(self, step: ast.stmt) -> set[str]:
        paths = (path for path in own_uses(step).reads if path[0] == self.instance)
        return {path[1] for path in paths if path[1:] and path[1] not in self._setters}

    def part_for(self, attribute: str, known: Collection[str]) -> Slice:
        """Cut its slice, with the calls that are handed a part of it, as `zero(self.a.bias)` is."""
        handed = [
            step
            for step in self.node.body
            if isinstance(step, ast.Expr) and self.attributes_read(step) == {attribute}
            if not own_uses(step).filled_names & self.variables and not self._stores(step)
        ]
        return self._slice(attribute, known, handed)


def constructors_in(
    node: ast.ClassDef, initializers: Collection[str], setters: Collection[str]
) -> list[Method]:
    """Return the initializers, and the methods that they call and that have no other use."""
    methods = methods_of(node)
    names = [name for name in initializers if name in methods]
    found = [Method(methods[name], node.name, setters) for name in names]
    for method in found:
        for name in method.methods_called():
            if name in methods and name not in names and not _runs_later(name, node, names):
                names.append(name)
                found.append(Method(methods[name], node.name, setters))
    return found


def called_by(node: ast.ClassDef, initializers: Collection[str]) -> list[ast.FunctionDef]:
    """Return the initializers, and all the methods that they call."""
    methods = methods_of(node)
    names = [name for name in initializers if name in methods]
    for name in names:
        called = Constructor(methods[name]).methods_called()
        names += [each for each in dict.fromkeys(called) if each in methods and each not in names]
    return [methods[name] for name in names]


def _runs_later(name: str, cls: ast.ClassDef, constructors: list[str]) -> bool:
    """Tell whether a method is handed out as a callback, or called by another than these."""
    for owner in cls.body:
        called = [n.func for n in ast.walk(owner) if isinstance(n, ast.Call)]
        deferred = (
            n for each in ast.walk(owner) if isinstance(each, ast.Lambda) for n in ast.walk(each)
        )
        direct = (
            set(called).difference(deferred) if getattr(owner, "name", "") in constructors else ()
        )
        uses = (n for n in ast.walk(owner) if (path_of(n) or ())[1:] == (name,))
        if any(use not in direct for use in uses):
            return True
    return False
