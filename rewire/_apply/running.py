"""Frames that are running the module's code while it is reloaded."""

import ast
import sys
import time
from collections.abc import Iterator
from types import CodeType, FrameType

from rewire._apply.code.swap import CodeSwap
from rewire._apply.statements.context import Limits
from rewire._code import shapes
from rewire._compare.loops import NoSwitch, Switch
from rewire._compare.source import ScopeNode, first_line, last_line
from rewire._compare.steps import BodyPlan, Step, is_main_guard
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
    try:
        found = switching.find_switch(history, swap.build, code, line)
    except NoSwitch:
        found = None
    switch = found[1] if found else None

    def excuse(step: Step) -> str | None:
        if switch and _is_picked_up(history, switch, step):
            return None
        if step.top in guards:
            return "the `__main__` block is not run again"
        if current and step.top is current.top:
            return "it is running, and goes on as it was written when it started"
        return "the module has not got this far, and will run it as it was first written"

    return Limits(lambda step: step.top in guards or step.top.index >= boundary, excuse, current)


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
            and swap.history.namespace.get(label[0]) is not None
        }

    deadline = time.monotonic() + _SHORT_CALL
    first = elsewhere()
    while (first := first & elsewhere()) and time.monotonic() < deadline:
        time.sleep(0.002)
    return list(frames_of(swap.history))


def note_frames_left_behind(swap: CodeSwap) -> None:
    """After the commit: name the calls that will finish on their old code."""
    history = swap.history
    for code, line in _lasting_frames(swap):
        label = shapes.label(code)
        diff = swap.plan.members.get(label[1]) if label else None
        is_module = code.co_name == "<module>"
        if not diff or history.namespace.get(code.co_names[-1]) is None:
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
            swap.transaction.note(note)
