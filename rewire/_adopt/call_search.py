"""Infers which watched functions a statement has called, from its syntax and the live objects.

A function that is only handed on, as a route or a callback is, does not count: the log would then
call the statement stale at each edit of that function. So a call that a library makes is missed.
"""

import ast
import builtins
import functools
import gc
import itertools
import re
import sys
from collections.abc import Iterable
from itertools import islice
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any

from rewire._adopt.call_facts import CallFacts, call_facts
from rewire._bytecode import shapes
from rewire._bytecode.definitions import Definition
from rewire._diff.names import Path
from rewire._diff.source import FunctionNode, Outline
from rewire._loading import summary
from rewire._loading.registry import LoadedModule
from rewire._model import parts, raw
from rewire._runtime import lookup

_MOST_FUNCTIONS = 1000
_MOST_OBJECTS = 1000
_ITEMS_PER_OBJECT = 100
_DEPTH = 2  # to which the contents of a value are looked at
_MOST_REFERENTS = 20_000
_CONSTRUCTORS = ("__new__", "__init__", "__post_init__")
_CALLING_THEIR_ARGUMENTS: tuple[Any, ...] = (
    *(map, filter, functools.reduce, re.sub, itertools.starmap, itertools.accumulate),
    *(itertools.groupby, itertools.takewhile, itertools.dropwhile, itertools.filterfalse),
)


class Sources:
    """Parses watched modules as a search comes to them, and keeps the facts of their functions."""

    def __init__(self) -> None:
        self.outlines: dict[LoadedModule, Outline] = {}
        self._facts: dict[Definition, CallFacts] = {}

    def outline(self, module: LoadedModule) -> Outline:
        if module not in self.outlines:
            history = module.history
            self.outlines[module] = (
                history.outline if history else Outline(module.source, module.filename)
            )
        return self.outlines[module]

    def facts(self, outline: Outline, definition: Definition) -> CallFacts:
        if definition not in self._facts:
            body: Any = getattr(outline.node_of(definition), "body", [])
            self._facts[definition] = call_facts(body if type(body) is list else [body])
        return self._facts[definition]


class Scope:
    """The place of some code: its module, and what its names and its own functions stand for."""

    def __init__(
        self, module: LoadedModule, outline: Outline, facts: CallFacts, names: lookup.Lookup
    ) -> None:
        self.module, self.outline, self.facts = module, outline, facts
        imported = _imported(facts, module.namespace.get("__package__"))
        self.names: lookup.Lookup = lambda name: imported[name] if name in imported else names(name)
        self.parameters: tuple[str, ...] = ()
        self.functions = {f.name: f for f in facts.functions if isinstance(f, FunctionNode)}


class CallSearch:
    """Collects the keys of the functions that may have run under one statement."""

    def __init__(self, sources: Sources) -> None:
        self.keys: set[int] = set()
        self.is_complete = True
        self._sources = sources
        self._scopes: list[Scope] = []
        self._called: dict[tuple[int, bool], object] = {}
        self._seen: dict[int, object] = {}
        self._classes: dict[int, type] = {}
        self._methods: set[str] = set()
        self._attributes: set[str] = set()
        # The calls that an unknown callee may stand for. A parameter was named by some caller,
        # while any other callee may also come out of a table or an attribute.
        self._named: list[functools.partial[None]] = []
        self._stored: list[functools.partial[None]] = []
        self._calls_a_parameter = self._calls_anything = False

    def read(self, scope: Scope) -> None:
        """Follow what a scope calls by name."""
        facts = scope.facts
        self._methods |= facts.methods
        self._attributes |= facts.attributes
        self._calls_anything |= facts.has_computed_callee
        for path in facts.reads:
            self._see(lookup.resolve(path, scope.names))
        for node in facts.functions:
            self._named.append(functools.partial(self._enter_inner, scope, node))
        for path in facts.calls:
            self._call_path(scope, path, with_result=path in facts.calls_of_results)
        for callee, argument in facts.arguments:
            found = lookup.resolve(callee, scope.names) if callee else raw.MISSING
            if callee is None or any(found is each for each in _CALLING_THEIR_ARGUMENTS):
                self._call_argument(scope, argument)

    def call_spent_arguments(self, scope: Scope, results: list[object]) -> None:
        """Count the functions that an assignment passes on as called, unless its value has them."""
        held: set[int] | None = None
        for _, argument in scope.facts.arguments:
            if isinstance(argument, tuple):
                function = lookup.resolve(argument, scope.names)
                if type(function) is FunctionType and shapes.label(function.__code__):
                    held = _ids_within(results) if held is None else held
                    if held and id(function) not in held:
                        self.call(function)

    def call_hooks(self, cls: type) -> None:
        """Follow what Python calls as it makes a class."""
        self._add_class(cls)
        self._add_class(type(cls))
        self._call_all(raw.mro(type(cls)), ("__prepare__", *_CONSTRUCTORS))
        self._call_all(raw.mro(cls)[1:], ("__init_subclass__",))
        for value in list(raw.class_dict(cls).values()):
            self._call_all(raw.mro(type(value)), ("__set_name__",))
            if type(value) is cls:  # as the members of an enum are
                self.call(cls)

    def finish(self) -> None:
        """Follow calls, methods and properties until no more turn up."""
        tried: set[tuple[int, str]] = set()
        while True:
            progress = len(self._called), len(self.keys), len(self._classes)
            while self._scopes:
                self.read(self._scopes.pop())
            for cls in list(self._classes.values()):
                for name, value in list(raw.class_dict(cls).items()):
                    is_read = name in self._attributes and _is_property(value)
                    if (is_read or name in self._methods) and (id(cls), name) not in tried:
                        tried.add((id(cls), name))
                        self.call(value)
            while self._calls_anything and self._stored:
                self._stored.pop()()
            while (self._calls_anything or self._calls_a_parameter) and self._named:
                self._named.pop()()
            if progress == (len(self._called), len(self.keys), len(self._classes)):
                return

    def call(self, value: Any, with_result: bool = False) -> None:
        if (id(value), with_result) in self._called or raw.is_module(value):
            return
        self._called[id(value), with_result] = value
        if type(value) is FunctionType:
            self._enter_function(value, with_result)
        elif raw.is_a(value, type):
            self._add_class(value)
            self._call_all(raw.mro(value), (*_CONSTRUCTORS, *["__call__"] * with_result))
            self._call_all(raw.mro(type(value)), ("__call__",))
        elif type(value) is BuiltinFunctionType:
            self._methods.add(f"__{value.__name__}__")  # as `len` calls `__len__`
        else:
            self._add_class(type(value))
            self._call_all(raw.mro(type(value)), ("__call__",))
        for inner in _wrapped(value):
            self.call(inner, with_result)

    def _call_all(self, classes: Iterable[type], names: tuple[str, ...]) -> None:
        for attributes in map(raw.class_dict, classes):
            for name in attributes.keys() & names:
                self.call(attributes[name])

    def _call_path(self, scope: Scope, path: Path, *, with_result: bool = False) -> None:
        if len(path) == 1 and path[0] in scope.functions:
            self._enter_inner(scope, scope.functions[path[0]], with_result)
        value = lookup.resolve(path, scope.names)
        if value is not raw.MISSING and value is not lookup.COMPUTED:
            self.call(value, with_result)
        elif len(path) == 1 and path[0] in scope.parameters:
            self._calls_a_parameter = True
        elif path[0] not in scope.functions and (len(path) == 1 or type(path[-1]) is tuple):
            self._calls_anything = True

    def _call_argument(self, scope: Scope, argument: Path | ast.Lambda) -> None:
        if isinstance(argument, ast.Lambda):
            self._enter_inner(scope, argument)
        elif callable(lookup.resolve(argument, scope.names)) or argument[0] in scope.functions:
            self._call_path(scope, argument)
        elif type(argument[-1]) is str and argument[1:]:
            self._methods.add(argument[-1])

    def _enter_function(self, function: FunctionType, with_result: bool) -> None:
        code, namespace = function.__code__, function.__globals__
        label = shapes.label(code)
        module = namespace.get(shapes.hidden_global(label[0])) if label else None
        if label and type(module) is LoadedModule:
            outline = self._sources.outline(module)
            values = map(raw.cell_value, function.__closure__ or ())
            cells = dict(zip(code.co_freevars, values, strict=True))
            names = lookup.lookup_in(cells, namespace, vars(builtins))
            self._enter(module, outline, outline.by_descriptor.get(label[1]), names, with_result)

    def _enter_inner(self, outer: Scope, node: ast.AST, with_result: bool = False) -> None:
        definition = outer.outline.definition_of(node)
        if (id(definition), with_result) not in self._called:
            self._called[id(definition), with_result] = definition
            self._enter(outer.module, outer.outline, definition, outer.names, with_result)

    def _enter(
        self,
        module: LoadedModule,
        outline: Outline,
        definition: Definition | None,
        outer: lookup.Lookup,
        with_result: bool,
    ) -> None:
        self.is_complete &= len(self.keys) < _MOST_FUNCTIONS
        if definition is None or not self.is_complete:
            return
        self.keys.add(shapes.function_key(module.flags[0], definition.descriptor))
        own = {*definition.code.co_varnames, *definition.code.co_cellvars}
        facts = self._sources.facts(outline, definition)
        scope = Scope(module, outline, facts, lambda n: raw.MISSING if n in own else outer(n))
        scope.parameters = shapes.parameter_names(definition.code)
        self._scopes.append(scope)
        if with_result:
            for name in facts.returned & scope.functions.keys():
                self._enter_inner(scope, scope.functions[name])

    def _add_class(self, cls: type) -> None:
        for base in raw.mro(cls):
            if base is not parts.native_base(base):
                self._classes.setdefault(id(base), base)

    def _see(self, value: Any, depth: int = _DEPTH) -> None:
        """Take note of a value that is read: its methods may be called, and so may it."""
        if id(value) in self._seen or len(self._seen) > _MOST_OBJECTS:
            return
        if value is raw.MISSING or raw.is_module(value) or raw.is_exactly(value, str, int, float):
            return
        self._seen[id(value)] = value
        self._add_class(value if raw.is_a(value, type) else type(value))
        if callable(value):
            (self._named if depth == _DEPTH else self._stored).append(
                functools.partial(self.call, value)
            )
        elif depth:
            for part in _contents(value):
                self._see(part, depth - 1)


def _is_property(value: object) -> bool:
    return raw.is_a(value, property) or raw.is_a(value, functools.cached_property)


def _wrapped(value: Any) -> list[object]:
    """Return the callables that a call of a wrapper leads to."""
    if raw.is_exactly(value, MethodType, staticmethod, classmethod):
        return [value.__func__]
    if raw.is_exactly(value, functools.partial, functools.cached_property):
        return [value.func]
    if type(value) is property:
        return [value.fget]
    attributes = {} if raw.is_a(value, type) else raw.own_dict(value)
    return [attributes["__wrapped__"]] if "__wrapped__" in attributes else []


def _contents(value: Any) -> list[object]:
    found = list(islice(raw.own_dict(value).values(), _ITEMS_PER_OBJECT))
    if raw.is_a(value, dict):
        found += islice(dict.values(value), _ITEMS_PER_OBJECT)
    elif raw.is_exactly(value, list, tuple, set, frozenset):
        found += islice(value, _ITEMS_PER_OBJECT)
    return found


def _ids_within(roots: list[object]) -> set[int]:
    """Return the ids of the nearest of what some objects hold, outside of classes and modules."""
    found, todo = set[int](), list(roots)
    for value in todo:
        if id(value) not in found and not (raw.is_module(value) or raw.is_a(value, type)):
            found.add(id(value))
            if type(value) is FunctionType:
                todo += [*(value.__closure__ or ()), vars(value)]
            elif len(todo) < _MOST_REFERENTS:
                todo += gc.get_referents(value)[:_MOST_REFERENTS]
    return found


def _imported(facts: CallFacts, package: str | None) -> dict[str, object]:
    """Return what the imports among some statements have bound."""
    found: dict[str, object] = {}
    for node in facts.imports:
        for alias in node.names:
            if isinstance(node, ast.Import):
                name = alias.name if alias.asname else alias.name.partition(".")[0]
                found[alias.asname or name] = sys.modules.get(name, raw.MISSING)
            elif source := summary.absolute("." * node.level + (node.module or ""), package):
                values = raw.own_dict(sys.modules.get(source))
                found[alias.asname or alias.name] = values.get(alias.name, raw.MISSING)
    return found
