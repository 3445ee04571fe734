"""Frames that are running the module's code while it is reloaded."""

import ast
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FrameType

from rewire._apply.functions.swap import CodeSwap
from rewire._apply.statements.context import Limits
from rewire._bytecode import shapes
from rewire._diff.loops import NoSwitch, Switch, loop_at, loops_around
from rewire._diff.source import Loop, ScopeNode, first_line, last_line
from rewire._diff.steps import BodyPlan, Step, is_main_guard
from rewire._loading.recording import is_set
from rewire._model import raw
from rewire._model.notes import Code
from rewire._runtime import switching
from rewire._runtime.frames import all_working_frames, working_frames
from rewire._runtime.history import History

_SHORT_CALL = 0.02


def frames_of(history: History) -> Iterator[tuple[CodeType, int]]:
    """The code and the line of each."""
    for frame in all_working_frames():
        code = frame.f_code
        version = history.versions.get(code.co_names[-1])
        if frame.f_globals is history.namespace and version and version.packed_source:
            yield code, frame.f_lineno or code.co_firstlineno


def limits_for(swap: CodeSwap) -> Limits:
    """Rule out the `__main__` block, and a statement that is running or not reached yet."""
    history, body = swap.history, swap.plan.body
    is_script = history.namespace.get("__name__") == "__main__"
    guards = {step for step in body.top if is_script and is_main_guard(step.node)}
    running = next((each for each in frames_of(history) if each[0].co_name == "<module>"), None)
    if running is None:
        return Limits(
            lambda step: step.top in guards, lambda step: "the `__main__` block is not run again"
        )
    code, line = running
    current, boundary = _position(swap, code, line)
    switch = _next_switch(swap, code, line)

    def excuse(step: Step) -> str | None:
        if switch and _is_picked_up(history, switch, step):
            return None
        if step.top in guards:
            return "the `__main__` block is not run again"
        if current and step.top is current.top:
            return "it is running, and goes on as it was written when it started"
        return "the module has not got this far, and will run it as it was first written"

    return Limits(lambda step: step.top in guards or step.top.index >= boundary, excuse, current)


def _next_switch(swap: CodeSwap, code: CodeType, line: int) -> Switch | None:
    """At the loop that the frame is in, or else at the first that it is sure to come to."""
    source = switching.source_of(swap.history, code)
    inside = loop_at(source, line)
    loops = [inside[1], *loops_around(*inside)] if inside else _loops_ahead(source.tree.body, line)
    for loop in loops:
        with suppress(NoSwitch):
            if found := switching.find_switch(swap.history, swap.build, code, loop.lineno):
                return found[1]
    return None


def _loops_ahead(body: list[ast.stmt], line: int) -> list[Loop]:
    loops: list[Loop] = []
    for node in body:
        if isinstance(node, Loop) and node.lineno > line:
            loops.append(node)
        elif isinstance(node, ast.Try | ast.With | ast.If) and last_line(node) > line:
            if not isinstance(node, ast.If) or is_main_guard(node):
                loops += _loops_ahead(node.body, line)
    return loops


def _position(swap: CodeSwap, code: CodeType, line: int) -> tuple[Step | None, int]:
    """The running statement in the new source, and the index from which on nothing has run."""
    body = swap.plan.body
    source = switching.source_of(swap.history, code)
    if source.data != swap.plan.old.data:  # it was started before an earlier edit
        body = BodyPlan(source, source.tree.body, swap.plan.new, swap.plan.new.tree.body)
    same = swap.plan.body.new
    around = [old for old in body.old if first_line(old.node) <= line <= last_line(old.node)]
    if twins := [old.twin for old in around if old.twin]:
        return same[twins[-1].index], min(twin.top.index for twin in twins)
    # It is edited past recognition. Definitions and imports that are new before it can still run.
    passed = [old.twin.top.index for old in body.old if old.twin and last_line(old.node) < line]
    for step in body.top:
        if step.index > max(passed, default=-1):
            if step.twin or not isinstance(step.node, ScopeNode | ast.Import | ast.ImportFrom):
                return None, step.index
    return None, len(same)


def _is_picked_up(history: History, switch: Switch, step: Step) -> bool:
    """Whether the frame runs the statement's new form once its loop has switched."""
    if last_line(step.node) >= switch.outermost.lineno:
        return True
    computed = {name for name in switch.new_names() if name not in history.namespace}
    return not computed.isdisjoint(step.binds | step.uses.filled_names)


def _lasting_frames(swap: CodeSwap) -> list[tuple[CodeType, int]]:
    """Calls that end within a moment, or switch, are not worth a word."""
    edited = {name for name, diff in swap.plan.members.items() if diff.edited or not diff.new}
    here = {id(frame) for frame in working_frames(sys._getframe())}

    def elsewhere() -> set[FrameType]:
        return {
            frame
            for frame in all_working_frames()
            if id(frame) not in here
            and frame.f_globals is swap.history.namespace
            and (label := shapes.label(frame.f_code))
            and label[1] in edited
            and is_set(swap.history.namespace, label[0])
        }

    deadline = time.monotonic() + _SHORT_CALL
    first = elsewhere()
    while (first := first & elsewhere()) and time.monotonic() < deadline:
        time.sleep(0.002)
    return list(frames_of(swap.history))


def note_waiting_on_old_objects(swap: CodeSwap, replaced: dict[str, object]) -> None:
    """A thread that is blocked in the old `queue.get()` hears nothing of the new queue."""
    for top in sys._current_frames().values() if replaced else ():
        frame: FrameType | None = top
        while frame:
            code = frame.f_code
            owner = code.co_qualname.rpartition(".")[0]
            for name, old in replaced.items() if code.co_argcount else ():
                if any(raw.qualified_name(cls) == owner for cls in raw.mro(type(old))):
                    if frame.f_locals.get(code.co_varnames[0]) is old:
                        reason = f"a thread is still inside `{code.co_qualname}` of the old object"
                        advice = "if it waits there for ever, restart the program"
                        line = swap.plan.body.new_binders[name][-1].node.lineno
                        swap.transaction.report.note(
                            Code.OLD_OBJECT_IN_USE.note(
                                name, swap.plan.new.filename, line, reason, advice
                            )
                        )
            frame = frame.f_back


def note_frames_left_behind(swap: CodeSwap) -> None:
    """After the commit: name the calls that will finish on their old code."""
    history = swap.history
    for code, line in _lasting_frames(swap):
        label = shapes.label(code)
        diff = swap.plan.members.get(label[1]) if label else None
        is_module = code.co_name == "<module>"
        if not diff or not is_set(history.namespace, code.co_names[-1]):
            continue
        if not (is_module or diff.own_code_edited or not diff.new):
            continue
        try:
            if switching.find_switch(history, swap.build, code, line) or is_module:
                continue
            reason = "this call began before the edit"
        except NoSwitch as refusal:
            reason = str(refusal)
            if switching.switches_further_out(history, swap.build, code, line):
                continue
            if is_module and not any(step.changed for step in swap.plan.body.new):
                continue
        if note := switching.old_code_note(
            history, code, diff.latest.line if diff.new and not is_module else line, reason
        ):
            swap.transaction.report.note(note)
