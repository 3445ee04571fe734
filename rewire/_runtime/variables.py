"""The variables of a frame that switches: those that it has, and those that the edit sets."""

import ast
import copy
import traceback
from collections.abc import Callable, Collection
from types import CellType, FrameType, FunctionType
from typing import Any

from rewire._bytecode import shapes
from rewire._bytecode.derive import Landing
from rewire._bytecode.spots import Spot
from rewire._diff.alignment import descendants
from rewire._diff.names import defaults, dotted, mangled, uses_of
from rewire._diff.source import FunctionNode, statements, without_hint
from rewire._diff.switches import NoSwitch, Switch
from rewire._diff.wholeness import reliances
from rewire._model import raw
from rewire._runtime import fragments, lookup
from rewire._runtime.calls import Update


class Variables:
    """The variables of a frame that switches, each in a cell so that new code can assign it.

    Making one changes nothing. `catch_up` applies the edits above the frame's place.
    """

    def __init__(
        self,
        update: Update,
        switch: Switch,
        frame: FrameType,
        cells: tuple[CellType, ...],
        also_run: Collection[ast.stmt] = (),
    ) -> None:
        self.build, self.definition, self.switch = update.build, update.definition, switch
        self.old, self.new = frame.f_code, self.definition.code
        self.is_function = self.definition.kind == "function"
        self._namespace, self._builtins = frame.f_globals, frame.f_builtins
        self.cells = dict(zip((*self.old.co_cellvars, *self.old.co_freevars), cells, strict=False))
        if self.is_function:
            self._collect(frame)
        replaced = self.build.history.versions[self.old.co_names[-1]].old_values
        self._old_globals = {name: replaced[name] for name in replaced.keys() - self.cells.keys()}
        self.followed: dict[ast.stmt, tuple[str, Any, Any]] = {}  # the name, old value, new value
        self._follow_initial_values()
        unbound = set(filter(self._is_unbound, switch.new_names()))
        self._computed = {*switch.assigning(unbound), *self._new_attributes()}
        self._new_names = unbound & uses_of(*switch.with_conditions(self._computed)).binds
        for node in set(also_run) - self.followed.keys():
            self._computed.update(descendants(node) if isinstance(node, ast.If) else [node])
            self._new_names |= uses_of(node).binds
        settled = (*self._computed, *self.followed, *switch.assigning(set(switch.renamed)))
        self.caught_up = {
            each
            for node in settled
            for each in ([node] if isinstance(node, ast.If) else descendants(node))
        }
        self.caught_up |= {
            level.node
            for node in self._computed
            for level in switch.new.levels(node)
            if level.node not in switch.alignment.earlier
        }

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

    def value(self, name: str) -> Any:
        """Return what a name stands for in the frame, or raw.MISSING."""
        name = self._mangled(name)
        if name in self.cells:
            return raw.cell_value(self.cells[name])
        return self._namespace.get(name, self._builtins.get(name, raw.MISSING))

    def identities(self) -> dict[str, int]:
        values = {name: raw.cell_value(cell) for name, cell in self.cells.items()}
        shown = values if self.is_function else self._namespace
        return {name: id(value) for name, value in shown.items() if not name.startswith("__")}

    def value_before(self, name: str) -> Any:
        """Return what a name stood for before it followed an edit."""
        olds = (old for each, old, _ in self.followed.values() if each == name)
        return next(olds, self._old_globals.get(name, self.value(name)))

    def moved_names(self) -> set[str]:
        """Return the variables and globals that an edit has given another value."""
        return {name for name, _, _ in self.followed.values()} | self._old_globals.keys()

    def value_after(self, name: str) -> Any:
        """Return what a name stands for once it has followed an edit."""
        news = (new for each, _, new in self.followed.values() if each == name)
        return next(news, self.value(name))

    def _follow_initial_values(self) -> None:
        """Find the edited assignments of plain data whose variables still hold the old value."""
        for node, name, before, after in self.switch.plain_assignments():
            reads = uses_of(after).read_names
            if self.switch.alignment.is_changed(node) or reads & self.moved_names():
                old = lookup.evaluate(before, self.value_before)
                new = lookup.evaluate(after, self.value_after)
                is_known = old is not raw.MISSING and new is not raw.MISSING
                if is_known and raw.same_data(self.value(name), old, containers=True):
                    self.followed[node] = name, old, new

    def _new_attributes(self) -> set[ast.stmt]:
        """Find the new statements above that set an attribute or item which is not there yet."""
        switch, found = self.switch, set[ast.stmt]()
        for node in switch.passed:
            if node in switch.above and node not in switch.alignment.earlier:
                stores = switch.new.uses(node).stores
                if isinstance(node, ast.Assign | ast.AnnAssign) and stores:
                    if all(lookup.resolve(path, self.value) is raw.MISSING for path in stores):
                        found.add(node)
        return found

    def _new_parameters(self) -> list[ast.stmt]:
        """Give each parameter that the call could not have passed its default."""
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
        return name not in self._namespace

    def check_values(self) -> None:
        """Raise NoSwitch if the new code needs a variable that cannot be had."""
        switch = self.switch
        for name in sorted(switch.read_unassigned - self._new_names):
            if self._is_unbound(name) and (self.is_function or name not in self._builtins):
                raise NoSwitch(f"`{name}` would need a value from an earlier pass")
        for node in self._computed:
            is_assignment = not isinstance(node, ast.Expr)
            if is_assignment and isinstance(switch.alignment.earlier.get(node), ast.Expr):
                raise NoSwitch(f"it has dropped the value of `{self.build.outline.headline(node)}`")

    def check_wholeness(self, edited_names: Collection[str]) -> None:
        """Raise NoSwitch if a running frame would mix old and new code to its harm."""
        switch, headline = self.switch, self.build.outline.headline
        if switch.loops and switch.place.kind != "head":
            for node in filter(switch.is_in_this_pass, self._computed):
                raise NoSwitch(f"this pass began without `{headline(node)}`")
        for path, passed, is_certain in reliances(switch, self.caught_up, edited_names):
            if is_certain or lookup.resolve(path, self.value) is raw.MISSING:
                raise NoSwitch(f"`{dotted(path)}` needs `{headline(passed)}`, which it has passed")

    def catch_up(self) -> None:
        """Apply the new initial values, and run what the edit newly assigns above the place."""
        for name, _, new in self.followed.values():
            self._assign(name, new)
        body = [*self._new_parameters(), *self.switch.with_conditions(self._computed)]
        if not body:
            return
        uses = uses_of(*body)
        listed = ", ".join(f"`{name}`" for name in sorted([*uses.binds, *map(dotted, uses.stores)]))
        try:
            run = self._compile(body, self._new_names)
        except SyntaxError:
            raise NoSwitch(f"{listed} cannot be computed outside the flow of the call") from None
        try:
            run()
        except Exception as error:
            summary = traceback.format_exception_only(error)[-1].strip()
            raise NoSwitch(f"computing {listed} raised {summary}") from None

    def _assign(self, name: str, value: Any) -> None:
        current, name = self.value(name), self._mangled(name)
        if raw.is_container(current) and type(value) is type(current):  # others may hold it
            current.clear()
            current.extend(value) if type(value) is list else current.update(value)
        elif name in self.cells:
            self.cells[name].cell_contents = value
        else:
            self._namespace[name] = value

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

    def slots(self, landing: Landing, spot: Spot) -> tuple[list[int], list[Any]]:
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
                (is_new_parameter and (name in self.new.co_cellvars or landing.reads(slot, spot)))
                or (name not in self.new.co_cellvars and landing.would_crash_without(slot, spot))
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
