"""Reads off syntax what running it calls: by name, as a method, or through an operator."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field

from rewire._diff.names import Path, defaults, path_of
from rewire._diff.source import FunctionNode

_ARITHMETIC = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.MatMult: "matmul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
    ast.LShift: "lshift",
    ast.RShift: "rshift",
    ast.BitOr: "or",
    ast.BitAnd: "and",
    ast.BitXor: "xor",
}
_SPECIAL_METHODS: dict[type, str] = {
    **{kind: f"{name} r{name} i{name}" for kind, name in _ARITHMETIC.items()},
    **dict.fromkeys((ast.For, ast.comprehension, ast.Starred), "iter next"),
    **dict.fromkeys((ast.Lt, ast.Gt, ast.LtE, ast.GtE), "lt gt le ge"),
    **dict.fromkeys((ast.Eq, ast.NotEq), "eq ne"),
    **dict.fromkeys((ast.In, ast.NotIn), "contains eq hash"),
    ast.USub: "neg",
    ast.Invert: "invert",
    ast.Subscript: "getitem setitem missing class_getitem",
    ast.withitem: "enter exit",
    ast.FormattedValue: "format str repr",
}


@dataclass
class CallFacts:
    """What some statements call and read, without what the functions that they define do."""

    calls: set[Path] = field(default_factory=set)
    calls_of_results: set[Path] = field(default_factory=set)  # `f` in `f(a)(b)` and in `@f(a)`
    has_computed_callee: bool = False
    methods: set[str] = field(default_factory=set)
    attributes: set[str] = field(default_factory=set)
    reads: set[Path] = field(default_factory=set)
    # The callee, or None for an argument that is given as `key=`, and the argument.
    arguments: list[tuple[Path | None, Path | ast.Lambda]] = field(default_factory=list)
    functions: list[FunctionNode | ast.Lambda] = field(default_factory=list)
    returned: set[str] = field(default_factory=set)
    imports: list[ast.Import | ast.ImportFrom] = field(default_factory=list)


def call_facts(nodes: Iterable[ast.AST]) -> CallFacts:
    facts, todo = CallFacts(), list(nodes)
    while todo:
        node = todo.pop()
        if special := _SPECIAL_METHODS.get(type(node)):
            facts.methods.update(f"__{name}__" for name in special.split())
        for decorator in getattr(node, "decorator_list", ()):
            todo += _add_callee(facts, decorator)
        if isinstance(node, FunctionNode | ast.Lambda):
            facts.functions.append(node)
            todo += defaults(node.args).values()
        elif isinstance(node, ast.ClassDef):
            todo += [*node.bases, *node.keywords, *node.body]
        elif isinstance(node, ast.Call):
            todo += [*_add_callee(facts, node.func), *node.args, *node.keywords]
            _add_arguments(facts, node)
        elif isinstance(node, ast.AnnAssign):
            todo += filter(None, (node.target, node.value))
        elif isinstance(node, ast.Import | ast.ImportFrom):
            facts.imports.append(node)
        else:
            _add_read(facts, node)
            todo += ast.iter_child_nodes(node)
    return facts


def _add_read(facts: CallFacts, node: ast.AST) -> None:
    if isinstance(node, ast.Attribute):
        facts.attributes.add(node.attr)
    elif isinstance(node, ast.Return) and isinstance(node.value, ast.Name):
        facts.returned.add(node.value.id)
    if isinstance(getattr(node, "ctx", None), ast.Load) and (path := path_of(node)):
        facts.reads.add(path)


def _add_callee(facts: CallFacts, callee: ast.expr) -> list[ast.AST]:
    """Note that an expression is called, and return the parts of it that are only evaluated."""
    if path := path_of(callee):
        facts.calls.add(path)
    if isinstance(callee, ast.Attribute):
        facts.methods.add(callee.attr)
        return [callee.value]
    if isinstance(callee, ast.Call) and (maker := path_of(callee.func)):
        facts.calls_of_results.add(maker)
    elif not path:
        facts.has_computed_callee = True
    return [] if path else [callee]


def _add_arguments(facts: CallFacts, call: ast.Call) -> None:
    callee = path_of(call.func) or ()
    for name, value in [
        *((None, a) for a in call.args),
        *((k.arg, k.value) for k in call.keywords),
    ]:
        if argument := value if isinstance(value, ast.Lambda) else path_of(value):
            facts.arguments.append((None if name == "key" else callee, argument))
