"""The variables of a frame that switches: those that it has, and those that the edit adds."""

import ast
import copy
import traceback
from collections.abc import Callable
from types import CellType, FrameType, FunctionType
from typing import Any

from rewire._bytecode import derive, shapes
from rewire._bytecode.definitions import Definition
from rewire._bytecode.heads import Head
from rewire._diff.loops import NoSwitch, Switch
from rewire._diff.names import defaults, mangled, uses_of
from rewire._diff.source import FunctionNode, statements, without_hint
from rewire._model import raw
from rewire._runtime import fragments
from rewire._runtime.history import Build


class Variables:
    """The variables of a frame that switches, each in a cell so that new code can assign it."""

    def __init__(
        self,
        build: Build,
        definition: Definition,
        switch: Switch,
        frame: FrameType,
        cells: tuple[CellType, ...],
    ) -> None:
        self.build, self.definition, self.switch = build, definition, switch
        self.old, self.new = frame.f_code, definition.code
        self.is_function = definition.kind == "function"
        self.cells = dict(zip((*self.old.co_cellvars, *self.old.co_freevars), cells, strict=False))
        if self.is_function:
            self._collect(frame)

    def _collect(self, frame: FrameType) -> None:
        values = dict(frame.f_locals)
        for name in self.old.co_varnames:
            if name in values and name not in self.cells:
                self.cells[name] = CellType(values[name])
        for name, old_name in self.switch.renamed.items():
            if cell := self.cells.get(self._mangled(old_name)):
                self.cells[self._mangled(name)] = cell
        if "__class__" in self.new.co_freevars and "__class__" not in self.cells:
            member = self.build.history.member_of(self.old)
            first = tuple(values[name] for name in self.old.co_varnames[:1] if name in values)
            if member and (cls := member.class_of(first)) is not None:
                self.cells["__class__"] = CellType(cls)
        captured = {"__class__", *self.old.co_freevars} & self.cells.keys()
        if missing := sorted(set(self.new.co_freevars) - captured):
            raise NoSwitch(f"it never captured `{missing[0]}`")
        for name in shapes.slot_names(self.new):
            self.cells.setdefault(name, CellType())

    def _new_parameters(self) -> list[ast.stmt]:
        """A parameter that the call could not have passed gets its default."""
        node = self.build.outline.node_of(self.definition)
        values = defaults(node.args) if isinstance(node, FunctionNode) else {}
        return [
            fragments.placed_at(ast.Assign([ast.Name(name, ast.Store())], value), value)
            for name, value in values.items()
            if self._mangled(name) not in shapes.slot_names(self.old) and self._is_unbound(name)
        ]

    def _mangled(self, name: str) -> str:
        return mangled(name, self._class_name())

    def _class_name(self) -> str | None:
        owner = self.definition.type
        return owner.code.co_name if owner.kind == "class" else None

    def _is_unbound(self, name: str) -> bool:
        name = self._mangled(name)
        if self.is_function and name in shapes.slot_names(self.new):
            return raw.cell_value(self.cells[name]) is raw.MISSING
        return name not in self.build.history.namespace

    def compute_new(self) -> set[str]:
        """Give values to what the edit newly assigns above the loop, and return the names."""
        names = set(filter(self._is_unbound, self.switch.new_names()))
        for name in sorted(self.switch.carried_over() - names):
            if self._is_unbound(name):
                raise NoSwitch(f"`{name}` would need a value from an earlier pass")
        body = [*self._new_parameters(), *self.switch.assigning(names)]
        if not body:
            return names
        listed = ", ".join(f"`{name}`" for name in sorted(uses_of(*body).binds))
        try:
            run = self._compile(body, names)
        except SyntaxError:
            raise NoSwitch(f"{listed} cannot be computed outside the flow of the call") from None
        try:
            run()
        except Exception as error:
            summary = traceback.format_exception_only(error)[-1].strip()
            raise NoSwitch(f"computing {listed} raised {summary}") from None
        return names

    def _compile(self, body: list[ast.stmt], names: set[str]) -> Callable[[], object]:
        namespace = self.build.history.namespace
        # A statement may assign old variables beside the new ones. Those keep their values.
        spared = {self._mangled(name) for name in uses_of(*body).binds - names}
        spared = {name for name in spared if not self._is_unbound(name)}
        if not self.is_function:
            module_code = fragments.compile_top_level(self.build, body, {})
            kept = {name: namespace[name] for name in spared}

            def run() -> None:
                exec(module_code, namespace)
                namespace.update(kept)

            return run
        if any(isinstance(node, ast.Return) for node in statements(body, into_scopes=False)):
            raise SyntaxError
        variables = shapes.slot_names(self.new)
        global_names = {
            name for name in uses_of(*body).binds if self._mangled(name) not in variables
        }
        body = [_WithoutHints().visit(copy.deepcopy(node)) for node in body]
        code = fragments.compile_in_function(
            self.build, body, variables, global_names, self._class_name(), {}
        )
        if code.co_flags & shapes.SUSPENDS:
            raise SyntaxError
        scratch = {n: CellType(self.cells[n].cell_contents) for n in spared & self.cells.keys()}
        closure = fragments.closure_of(code, self.cells | scratch)
        return FunctionType(code, namespace, None, None, closure)

    def slots(self, landing: derive.Landing, head: Head) -> tuple[list[int], list[Any]]:
        if not self.is_function:
            return [], []
        slots, values = [], []
        names = shapes.slot_names(self.new)
        for slot, name in enumerate(names[: len(names) - len(self.new.co_freevars)]):
            cell = self.cells[name]
            value = raw.cell_value(cell)
            is_new_parameter = name in shapes.parameter_names(self.new) and (
                name not in shapes.slot_names(self.old)
            )
            if value is raw.MISSING and (
                (is_new_parameter and (name in self.new.co_cellvars or landing.reads(slot, head)))
                or (name not in self.new.co_cellvars and landing.would_crash_without(slot, head))
            ):
                raise NoSwitch(f"`{name}` has no value in this call")
            if name in self.new.co_cellvars or value is not raw.MISSING:
                slots.append(slot)
                values.append(cell if name in self.new.co_cellvars else value)
        return slots, values


class _WithoutHints(ast.NodeTransformer):
    """Strips annotations, which a captured variable may not have."""

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.stmt:
        return without_hint(node)
