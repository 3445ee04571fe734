"""Carrying a running frame over to the newest version of its loop."""

import ast
import copy
import sys
import traceback
from collections.abc import Callable
from functools import lru_cache
from types import CellType, CodeType, FrameType, FunctionType
from typing import Any

from rewire._code import derive, shapes
from rewire._code.heads import Head
from rewire._code.rewrite import Site
from rewire._compare.loops import NoSwitch, Switch, header_lines, loop_at, plan_switch
from rewire._compare.names import defaults, mangled, uses_of
from rewire._compare.source import FunctionNode, Source, statements
from rewire._compare.steps import without_hint
from rewire._events import Note
from rewire._load.definitions import Definition, substituted
from rewire._runtime import fragments, grace, raw
from rewire._runtime.dispatcher import Handover
from rewire._runtime.history import Build, History
from rewire._runtime.members import marked_like

CALL_AGAIN = "the next call runs the new code"
RESTART = "restart the program to run it"


@lru_cache(maxsize=2)
def _parsed(data: bytes, filename: str) -> Source:
    return Source(data, filename)


def source_of(history: History, code: CodeType) -> Source:
    """The text that a running frame's code was compiled from."""
    return _parsed(history.versions[code.co_names[-1]].source, history.module.filename)


def find_switch(
    history: History, build: Build, code: CodeType, line: int
) -> tuple[Definition, Switch] | None:
    """How a frame at `line` of `code` could go on in `build`. None if it is in no loop."""
    label = shapes.label(code)
    assert label
    old = source_of(history, code)
    found = loop_at(old, line)
    if found is None or isinstance(found[0], FunctionNode) == (code.co_name == "<module>"):
        return None
    definition = build.outline.by_descriptor.get(label[1])
    if definition is None:
        raise NoSwitch("its definition is gone")
    if not history.module.rewriting.live_loops:
        raise NoSwitch("live loops are turned off")
    node = build.outline.node_of(definition)
    body = node if isinstance(node, FunctionNode) else build.outline.tree
    switch = plan_switch(old, *found, build.outline, body)
    if _suspends(found[0], code) != definition.code.co_flags & shapes.SUSPENDS:
        raise NoSwitch("it is another kind of function now")
    return definition, switch


def _suspends(body: ast.AST, code: CodeType) -> int:
    kind = code.co_flags & shapes.SUSPENDS
    if kind == shapes.GENERATOR and isinstance(body, ast.AsyncFunctionDef):
        return shapes.ASYNC_GENERATOR  # its continuation runs as a plain generator
    return kind


def old_code_note(history: History, code: CodeType, line: int, reason: str) -> Note | None:
    """None if the log has said it already about this version."""
    if (key := (code.co_names[-1], code.co_qualname)) in history.reported:
        return None
    history.reported.add(key)
    advice = RESTART if code.co_name == "<module>" else CALL_AGAIN
    reason = f"still running old code: {reason}"
    return Note(code.co_qualname, history.module.filename, line, reason, advice)


def switch_frame(
    history: History, frame: FrameType, site: Site, cells: tuple[CellType, ...]
) -> Handover | None:
    """Called at the head of a loop, on each pass, for as long as the frame's flag is set."""
    code = frame.f_code
    key = (id(frame), id(code), site)
    declined = history.declined
    if key in declined:
        return None
    try:
        handover = _Transfer(history, frame, site, cells).prepare()
        grace.frame_is_leaving(frame)
        return handover
    except NoSwitch as refusal:
        reason = str(refusal)
    except Exception as error:
        reason = f"rewire failed with {error!r}"
    declined.add(key)
    _tell(history, old_code_note(history, code, site[0], reason))
    return None


def _tell(history: History, note: Note | None) -> None:
    if note and history.emit:
        history.emit(note)


class _Transfer:
    def __init__(
        self, history: History, frame: FrameType, site: Site, cells: tuple[CellType, ...]
    ) -> None:
        self.history = history
        self.frame = frame
        self.site = site
        self.old = frame.f_code
        self.build = Build(history, *history.current())
        found = find_switch(history, self.build, self.old, site[0])
        if found is None:
            raise NoSwitch("its loop was not found")
        self.definition, self.switch = found
        self.new = self.definition.code
        # Every variable is put in a cell, so that computing new ones needs no other case.
        names = (*self.old.co_cellvars, *self.old.co_freevars)
        self.cells = dict(zip(names, cells, strict=False))
        self.is_function = self.definition.kind == "function"

    def prepare(self) -> Handover:
        landing = derive.Landing(self.new, self.build.whiles or ())
        head = self._choose(landing.heads)
        self._collect_variables()
        computed = self._compute_new_variables()
        slots, values = self._fill_slots(landing, head)
        handling = self.switch.handling and bool(self.old.co_flags & shapes.SUSPENDS)
        values += [sys.exception()] * handling
        owner = self.definition.type.descriptor
        label = self.build.flags[owner], self.definition.descriptor
        consts = substituted(self.new, self.build.rewritten)
        # An iterator, so that the continuation's constants let go of the values once they are used.
        code = landing.continuation(head, consts, label, slots, handling, iter(values))
        code = marked_like(code, self.old)
        self.history.track(code)
        closure = fragments.closure_of(code, self.cells)
        dummy = (None,) * code.co_argcount
        function = FunctionType(code, self.history.namespace, None, dummy, closure)
        self._report(computed)
        if self.is_function and type(snapshot := self.frame.f_locals) is dict:
            snapshot.clear()  # before 3.13 it would keep the old values alive

        def start(stack: list[Any]) -> Callable[[], Any]:
            values.extend(stack)
            return function

        return Handover(start)

    def _choose(self, all_heads: list[Head]) -> Head:
        _, position, count, depth = self.site
        lines = header_lines(self.switch.loop)
        heads = [head for head in all_heads if head.line in lines]
        if self.switch.in_finally:
            # A `finally` block is compiled once for each way into it.
            if len(heads) != count:
                raise NoSwitch("the ways into the `finally` block around its loop changed")
            heads = heads[position::-1]
        head = next((head for head in heads if not head.fused), None)
        if head is None:
            raise NoSwitch("its loop can no longer be reached")
        if head.depth != depth:
            raise NoSwitch("the blocks around its loop changed")
        return head

    def _collect_variables(self) -> None:
        if not self.is_function:
            return
        values = dict(self.frame.f_locals)
        for name in self.old.co_varnames:
            if name in values and name not in self.cells:
                self.cells[name] = CellType(values[name])
        if "__class__" in self.new.co_freevars and "__class__" not in self.cells:
            member = self.history.member_of(self.old)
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
            if self._mangled(name) not in shapes.slot_names(self.old)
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
        return name not in self.history.namespace

    def _compute_new_variables(self) -> set[str]:
        names = set(filter(self._is_unbound, self.switch.new_names()))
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
        namespace = self.history.namespace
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

    def _fill_slots(self, landing: derive.Landing, head: Head) -> tuple[list[int], list[Any]]:
        slots, values = [], []
        names = shapes.slot_names(self.new) if self.is_function else ()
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

    def _report(self, computed: set[str]) -> None:
        outline = self.build.outline
        remarks = [
            (node, "this loop goes on with the iterator that it had")
            for node in self.switch.kept_iterators
        ]
        if self.is_function:  # the reload itself has spoken about the top level
            passed = "this call had passed it when it switched to the new loop"
            remarks += [(node, passed) for node in self.switch.not_run(computed)]
        advice = CALL_AGAIN if self.is_function else RESTART
        for node, reason in remarks:
            if (key := (self.new.co_qualname, node.lineno)) not in self.history.reported:
                self.history.reported.add(key)
                name = outline.headline(node)
                _tell(self.history, Note(name, outline.filename, node.lineno, reason, advice))


class _WithoutHints(ast.NodeTransformer):
    """A captured variable may not be annotated, and a function never evaluates such hints."""

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.stmt:
        return without_hint(node)
