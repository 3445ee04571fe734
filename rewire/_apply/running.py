"""Works out which statements of a module that is still running no reload may run."""

import ast
from contextlib import suppress
from types import CodeType

from rewire._apply.functions.swap import CodeSwap
from rewire._apply.statements.context import Limits
from rewire._diff.loops import NoSwitch, Switch, loop_at, loops_around
from rewire._diff.source import Loop, ScopeNode, first_line, last_line
from rewire._diff.steps import BodyPlan, Step, is_main_guard
from rewire._runtime import switching
from rewire._runtime.frames import frames_of
from rewire._runtime.history import History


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
    """Plan the switch at the frame's loop, or else at the first that it is sure to reach."""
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
    """Return the running statement in the new source, and the first index that has not run."""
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
    """Tell whether the frame runs the statement's new form once its loop has switched."""
    if last_line(step.node) >= switch.outermost.lineno:
        return True
    computed = {name for name in switch.new_names() if name not in history.namespace}
    return not computed.isdisjoint(step.binds | step.uses.filled_names)
