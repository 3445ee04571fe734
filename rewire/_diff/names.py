"""Which names a piece of syntax binds, fills, reads and calls when it runs."""

import ast
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from rewire._diff.parsing import is_unread

# A name, then attributes and constant subscripts, the latter as 1-tuples: a.b["c"] is
# ("a", "b", ("c",)).
Path = tuple[Any, ...]

_FIELD = re.compile(r"(?:%\(|\{)([^\W\d]\w*)")
_LISTINGS = ("globals",), ("locals",), ("vars",), ("dir",)


@dataclass
class Uses:
    """The names and paths that a piece of syntax touches when it runs."""

    binds: set[str] = field(default_factory=set)
    deletes: set[str] = field(default_factory=set)  # these count as bound too
    stores: set[Path] = field(default_factory=set)  # items and attributes that it assigns
    fills: set[Path] = field(default_factory=set)  # objects that it stores into or calls on
    reads: set[Path] = field(default_factory=set)
    lambda_reads: set[Path] = field(default_factory=set)
    hints: set[Path] = field(default_factory=set)  # read by annotations alone
    calls: set[Path] = field(default_factory=set)
    passes: set[Path] = field(default_factory=set)  # read other than to be called
    handed: set[str] = field(default_factory=set)  # arguments of a call whose result is dropped
    has_call: bool = False
    has_effect: bool = False  # a call whose result is dropped
    has_lambda: bool = False
    lists_names: bool = False  # as `globals()` and `dir()` do

    @property
    def filled_names(self) -> set[str]:
        return {path[0] for path in self.fills}

    @property
    def read_names(self) -> set[str]:
        return {path[0] for path in self.reads}


def uses_of(*nodes: ast.AST | None) -> Uses:
    collector = _Collector()
    collector.visit_all(nodes)
    if collector.uses.lists_names:  # as in `"%(name)s" % locals()`
        parts = (part for node in nodes if node for part in ast.walk(node))
        texts = (p.value for p in parts if isinstance(p, ast.Constant) and type(p.value) is str)
        collector.uses.reads.update((name,) for text in texts for name in _FIELD.findall(text))
    return collector.uses


def path_of(node: ast.AST) -> Path | None:
    match node:
        case ast.Name(name):
            return (name,)
        case ast.Attribute(value, name) if base := path_of(value):
            return (*base, name)
        case ast.Subscript(value, ast.Constant(key)) if base := path_of(value):
            return (*base, (key,))
    return None


def dotted(path: Path) -> str:
    parts = (f".{part}" if type(part) is str else f"[{part[0]!r}]" for part in path[1:])
    return str(path[0]) + "".join(parts)


def parameters(arguments: ast.arguments) -> list[ast.arg]:
    stars = [star for star in (arguments.vararg, arguments.kwarg) if star]
    return [*arguments.posonlyargs, *arguments.args, *arguments.kwonlyargs, *stars]


def defaults(arguments: ast.arguments) -> dict[str, ast.expr]:
    positional = [*arguments.posonlyargs, *arguments.args]
    pairs = [
        *zip(
            positional[len(positional) - len(arguments.defaults) :], arguments.defaults, strict=True
        ),
        *zip(arguments.kwonlyargs, arguments.kw_defaults, strict=True),
    ]
    return {parameter.arg: value for parameter, value in pairs if value}


def mangled(name: str, class_name: str | None) -> str:
    stem = (class_name or "").lstrip("_")
    return f"_{stem}{name}" if stem and name.startswith("__") and not name.endswith("__") else name


def _outside(paths: set[Path], names: set[str]) -> set[Path]:
    return {path for path in paths if path[0] not in names}


class _Collector:
    """Walks syntax and fills in a Uses."""

    def __init__(self) -> None:
        self.uses = Uses()

    def visit(self, node: ast.AST) -> None:
        _visitor_named(type(node).__name__)(self, node)

    def generic_visit(self, node: ast.AST) -> None:
        for name in node._fields:
            value = getattr(node, name, None)
            for part in value if type(value) is list else (value,):
                if isinstance(part, ast.AST):
                    _visitor_named(type(part).__name__)(self, part)

    def visit_all(self, nodes: Iterable[ast.AST | None]) -> None:
        for node in nodes:
            if node:
                self.visit(node)

    def visit_Constant(self, node: ast.Constant) -> None:
        pass

    def visit_Name(self, node: ast.Name) -> None:
        if isinstance(node.ctx, ast.Load):
            self._read((node.id,))
        else:
            self.uses.binds.add(node.id)
            if isinstance(node.ctx, ast.Del):
                self.uses.deletes.add(node.id)

    def visit_Attribute(self, node: ast.Attribute | ast.Subscript) -> None:
        path = path_of(node)
        if isinstance(node.ctx, ast.Load):
            self._read(path) if path else self.generic_visit(node)
            return
        if path:
            self.uses.stores.add(path)
        self._fill(node.value)
        if isinstance(node, ast.Subscript):
            self.visit(node.slice)

    visit_Subscript = visit_Attribute

    def visit_AugAssign(self, node: ast.AugAssign) -> None:
        if path := path_of(node.target):
            self._read(path)
        self.generic_visit(node)

    def visit_Assign(self, node: ast.Assign) -> None:
        self.visit_all(node.targets if is_unread(node) else (*node.targets, node.value))

    def visit_AnnAssign(self, node: ast.AnnAssign) -> None:
        self.uses.hints |= uses_of(node.annotation).reads
        if is_unread(node):
            self.visit(node.target)
        elif node.value:
            self.visit_all((node.target, node.value))

    def visit_Expr(self, node: ast.Expr) -> None:
        if isinstance(node.value, ast.Call):
            self.uses.has_effect = True
            arguments = (*node.value.args, *(keyword.value for keyword in node.value.keywords))
            self.uses.handed |= {each.id for each in arguments if isinstance(each, ast.Name)}
            if isinstance(node.value.func, ast.Attribute):
                self._fill(node.value.func.value)
        self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> None:
        self._call(node.func)
        if not node.args and path_of(node.func) in _LISTINGS:
            self.uses.lists_names = True
        self.visit_all((*node.args, *node.keywords))

    def visit_alias(self, node: ast.alias) -> None:
        if node.name != "*":
            self.uses.binds.add(node.asname or node.name.partition(".")[0])

    def visit_MatchAs(self, node: ast.MatchAs | ast.MatchStar | ast.MatchMapping) -> None:
        if name := node.rest if isinstance(node, ast.MatchMapping) else node.name:
            self.uses.binds.add(name)
        self.generic_visit(node)

    visit_MatchStar = visit_MatchMapping = visit_MatchAs

    def visit_FunctionDef(self, node: ast.FunctionDef | ast.AsyncFunctionDef) -> None:
        self._define(node)
        self.visit_all(defaults(node.args).values())
        hints = [parameter.annotation for parameter in parameters(node.args)]
        self.uses.hints |= uses_of(*hints, node.returns).reads

    visit_AsyncFunctionDef = visit_FunctionDef

    def visit_ClassDef(self, node: ast.ClassDef) -> None:
        self._define(node)
        self.uses.has_call = True
        self.visit_all((*node.bases, *node.keywords))
        self._merge(uses_of(*node.body), set())

    def visit_Lambda(self, node: ast.Lambda) -> None:
        self.uses.has_lambda = True
        self.visit_all(defaults(node.args).values())
        own = {parameter.arg for parameter in parameters(node.args)}
        self.uses.lambda_reads |= _outside(uses_of(node.body).reads, own)

    def visit_ListComp(
        self, node: ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
    ) -> None:
        self.visit(node.generators[0].iter)
        own = uses_of(*(generator.target for generator in node.generators)).binds
        inner = uses_of(*ast.iter_child_nodes(node))
        self._merge(inner, own)
        self.uses.binds |= inner.binds - own

    visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_ListComp

    def _define(self, node: ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef) -> None:
        self.uses.binds.add(node.name)
        for decorator in node.decorator_list:
            self._call(decorator)

    def _read(self, path: Path) -> None:
        self.uses.reads.add(path)
        self.uses.passes.add(path)

    def _call(self, callee: ast.expr) -> None:
        self.uses.has_call = True
        if path := path_of(callee):
            self.uses.reads.add(path)
            self.uses.calls.add(path)
        else:
            self.visit(callee)

    def _fill(self, node: ast.expr) -> None:
        while not (path := path_of(node)):
            if isinstance(node, ast.Subscript):
                self.visit(node.slice)
                node = node.value
            elif isinstance(node, ast.Attribute):
                node = node.value
            elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
                self.visit(node)
                node = node.func.value
            else:
                self.visit(node)
                return
        self.uses.fills.add(path)

    def _merge(self, inner: Uses, hidden: set[str]) -> None:
        for name in ("reads", "lambda_reads", "hints", "calls", "passes"):
            getattr(self.uses, name).update(_outside(getattr(inner, name), hidden))
        self.uses.has_call |= inner.has_call
        self.uses.has_lambda |= inner.has_lambda
        self.uses.lists_names |= inner.lists_names


@cache
def _visitor_named(kind: str) -> Callable[[_Collector, Any], None]:
    """Look the method up once for each class. `ast.NodeVisitor` does for each node."""
    return getattr(_Collector, f"visit_{kind}", _Collector.generic_visit)
