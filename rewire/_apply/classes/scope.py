"""Runs statements in the body of a class that already exists."""

import ast
from collections.abc import Callable, Collection
from types import CellType, FunctionType
from typing import Any

from rewire._apply.classes.fields import late
from rewire._apply.functions.scope import Scope
from rewire._apply.functions.signatures import Unreachable
from rewire._apply.functions.swap import CodeSwap
from rewire._diff.names import mangled
from rewire._diff.source import statements
from rewire._model import raw
from rewire._runtime import fragments


class ClassScope(Scope):
    """Collects what the statements bind, without touching the class."""

    def __init__(
        self, swap: CodeSwap, cls: type, node: ast.ClassDef, declared: dict[str, Any]
    ) -> None:
        """Start from the class and `declared`: what the body had bound that it no longer shows."""
        super().__init__(swap)
        self.holder = self.cls = cls
        self.node = node
        definition = swap.plan.new.definition_of(node)
        assert definition
        self.definition = definition
        self.prefix = definition.code.co_qualname + "."
        attributes = {name: late.class_value(value) for name, value in raw.class_dict(cls).items()}
        self.before: dict[str, Any] = attributes | declared
        # By stored name, and MISSING for what goes away.
        self.bound: dict[str, Any] = {}
        self.hints: dict[str, Any] = {}
        # What later statements read, as some metaclasses change a value as it is bound.
        self.as_read: Callable[[str, Any], Any] = lambda name, value: value
        self._read: dict[str, Any] = {}

    def stored_name(self, name: str) -> str:
        return mangled(name, self.node.name)

    def class_body(self) -> tuple[ast.ClassDef, dict[str, Any]]:
        attributes = self.before | self._read
        return self.node, {name: v for name, v in attributes.items() if v is not raw.MISSING}

    def get(self, name: str) -> Any:
        return self.bound.get(self.stored_name(name), self.original(name))

    def original(self, name: str) -> Any:
        return self.before.get(self.stored_name(name), raw.MISSING)

    def lookup_outside(self, name: str) -> Any:
        value = self.namespace.get(name, raw.MISSING)
        return super().lookup_outside(name) if value is raw.MISSING else value

    def bind(self, name: str, value: object) -> None:
        self.written.add(name)
        name = self.stored_name(name)
        self.bound[name] = value
        self._read[name] = value if value is raw.MISSING else self.as_read(name, value)

    def remove(self, name: str) -> None:
        self.bind(name, raw.MISSING)

    def annotate(self, name: str, hint: object) -> None:
        self.hints[self.stored_name(name)] = hint

    def annotated(self) -> list[str]:
        """Return the names that the new body annotates, in order."""
        return [
            self.stored_name(node.target.id)
            for node in statements(self.node.body, into_scopes=False)
            if isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name)
        ]

    def execute(
        self, body: list[ast.stmt], objects: dict[str, object], binds: Collection[str] | None
    ) -> None:
        enclosing = self.definition.code.co_freevars
        code = fragments.compile_class_body(self.swap.build, self.node, body, objects, enclosing)
        cells = self.captured_cells() if code.co_freevars else {}
        if missing := [name for name in code.co_freevars if name not in cells]:
            raise Unreachable(missing[0])
        attributes = self.class_body()[1] | self.outer_meanings(body)
        closure = fragments.closure_of(code, cells) or None
        with self.running(body[0], binding=binds is not None):
            exec(code, self.namespace, attributes, closure=closure)
        if (cell := attributes.get("__classcell__")) is not None:
            cell.cell_contents = self.cls
        for name in binds or ():
            self.bind(name, attributes.get(self.stored_name(name), raw.MISSING))

    def captured_cells(self) -> dict[str, CellType]:
        """Return the variables of the call that made the class, from its methods' closures."""
        parameters = self.before.get("__type_params__", ())
        cells = {each.__name__: CellType(each) for each in parameters if type(parameters) is tuple}
        values = {id(value) for value in raw.class_dict(self.cls).values()}
        for function, wrappers in self.swap.finder.wrappers.items():
            code = function.__code__
            if code.co_qualname.startswith(self.prefix) and any(
                id(holder) in values for holder in (function, *wrappers)
            ):
                assert type(function) is FunctionType
                cells |= zip(code.co_freevars, function.__closure__ or (), strict=True)
        return cells
