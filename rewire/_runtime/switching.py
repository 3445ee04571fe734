"""Carrying a running frame over to the newest version of its loop."""

import ast
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from types import CellType, CodeType, FrameType, FunctionType
from typing import Any

from rewire._bytecode import derive, shapes
from rewire._bytecode.definitions import Definition, substituted
from rewire._bytecode.heads import Head
from rewire._bytecode.rewrite import Site
from rewire._diff.loops import NoSwitch, Switch, header_lines, loop_at, loops_around, plan_switch
from rewire._diff.source import FunctionNode, Source
from rewire._loading.registry import LoadedModule
from rewire._model import recursion
from rewire._model.events import Note
from rewire._model.notes import Code
from rewire._runtime import fragments, old_calls
from rewire._runtime.dispatcher import Handover
from rewire._runtime.history import Build, History
from rewire._runtime.members import marked_like
from rewire._runtime.variables import Variables

CALL_AGAIN = "the next call runs the new code; if none comes, undo the edit or restart the program"
RESTART = "restart the program to run it"


def history_of(module: LoadedModule) -> History:
    """Return a module's history, which is made the first time that a reload looks at it."""
    if module.history is None:
        module.history = History(module, switch_frame)
    history: History = module.history
    return history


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


def switches_further_out(history: History, build: Build, code: CodeType, line: int) -> bool:
    """Whether a frame that cannot switch in this loop will at the next pass of one around it."""
    found = loop_at(source_of(history, code), line)
    if found is None:
        return False
    for outer in loops_around(*found):
        with suppress(NoSwitch):
            return find_switch(history, build, code, outer.lineno) is not None
    return False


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
    return Code.OLD_CALL.note(code.co_qualname, history.module.filename, line, reason, advice)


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
        with recursion.limit_restored():
            handover = _Transfer(history, frame, site, cells).prepare()
        old_calls.frame_is_leaving(frame)
        return handover
    except NoSwitch as refusal:
        reason = str(refusal)
    except Exception as error:
        reason = f"rewire failed with {error!r}"
    declined.add(key)
    if not switches_further_out(history, Build(history, *history.current()), code, site[0]):
        _tell(history, old_code_note(history, code, site[0], reason))
    return None


def _tell(history: History, note: Note | None) -> None:
    if note and history.emit:
        history.emit(note)


class _Transfer:
    """Prepares the continuation of one frame."""

    def __init__(
        self, history: History, frame: FrameType, site: Site, cells: tuple[CellType, ...]
    ) -> None:
        self.history = history
        self.frame = frame
        self.site = site
        self.cells = cells
        self.old = frame.f_code
        self.build = Build(history, *history.current())
        found = find_switch(history, self.build, self.old, site[0])
        if found is None:
            raise NoSwitch("its loop was not found")
        self.definition, self.switch = found
        self.new = self.definition.code
        self.is_function = self.definition.kind == "function"

    def prepare(self) -> Handover:
        landing = derive.Landing(self.new, self.build.whiles or ())
        head = self._choose(landing.heads)
        variables = Variables(self.build, self.definition, self.switch, self.frame, self.cells)
        computed = variables.compute_new()
        slots, values = variables.slots(landing, head)
        handling = self.switch.handling and bool(self.old.co_flags & shapes.SUSPENDS)
        values += [sys.exception()] * handling
        owner = self.definition.type.descriptor
        label = self.build.flags[owner], self.definition.descriptor
        consts = substituted(self.new, self.build.rewritten)
        # An iterator, so that the continuation's constants let go of the values once they are used.
        code = landing.continuation(head, consts, label, slots, handling, iter(values))
        code = marked_like(code, self.old)
        self.history.track(code)
        closure = fragments.closure_of(code, variables.cells)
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

    def _report(self, computed: set[str]) -> None:
        outline = self.build.outline
        remarks = [
            (Code.KEPT_ITERATOR, node, "this loop goes on with the iterator that it had")
            for node in self.switch.kept_iterators
        ]
        if self.is_function:  # the reload itself has spoken about the top level
            passed = "this call had passed it when it switched to the new loop"
            remarks += [
                (Code.PASSED_STATEMENT, node, passed) for node in self.switch.not_run(computed)
            ]
        advice = CALL_AGAIN if self.is_function else RESTART
        for code, node, reason in remarks:
            if (key := (self.new.co_qualname, node.lineno)) not in self.history.reported:
                self.history.reported.add(key)
                name = outline.headline(node)
                _tell(self.history, code.note(name, outline.filename, node.lineno, reason, advice))
