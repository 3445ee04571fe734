"""Finds the frames of a module at a save, and what its own frame will take of that save."""

import ast
from collections.abc import Collection, Iterator
from contextlib import suppress
from types import FrameType
from typing import NamedTuple

from rewire._bytecode.definitions import MODULE
from rewire._diff.source import ScopeNode, Source, without_docstring
from rewire._diff.steps import BodyPlan
from rewire._diff.switches import NoSwitch, Place, Switch, counterpart
from rewire._runtime import frames, switching
from rewire._runtime.calls import RunningCode, Update
from rewire._runtime.history import Build, History, history_in


class ModulePosition(NamedTuple):
    """Where a module's own frame is, in terms of the new source."""

    running: ast.stmt | None  # the statement that it is in, unless that is gone
    first_unfinished: ast.stmt | None  # the top-level statement from which on it is not done
    switch: Switch | None  # the first that it is likely to make
    is_paused: bool  # at an error or at its end, from where it takes up the edits itself

    def will_run(self, node: ast.stmt, namespace: Collection[str]) -> bool:
        """Tell whether the frame takes the new form of a statement when it switches."""
        switch = self.switch
        if self.is_paused or switch is None:
            return self.is_paused
        if node in switch.ahead or (switch.place == ("end", node) and node not in switch.passed):
            return True
        if isinstance(node, ast.Try) and any(level.parent is node for level in switch.levels):
            return True
        uses, computed = switch.new.uses(node), switch.new_names().difference(namespace)
        followed = (each for each, *_ in switch.plain_assignments())
        return not computed.isdisjoint(uses.binds | uses.filled_names) or node in followed


def frames_of(history: History) -> Iterator[FrameType]:
    """Yield the frames of all threads that run the module's code."""
    return (frame for frame in frames.all_working_frames() if history_in(frame) is history)


def _plain_position(old: Source, index: int, new: Source) -> ModulePosition:
    """Find the place of a top level that is in a statement of its adopted source, for good."""
    plan = BodyPlan(old, old.tree.body, new, new.tree.body)
    finished, running = set(old.tree.body[:index]), old.tree.body[index : index + 1]
    current = next((step.twin for step in plan.old if step.node in running), None)
    passed = [step.twin.top.index for step in plan.old if step.twin and step.node in finished]
    # Definitions and imports that are new before it can still run.
    defining = ScopeNode | ast.Import | ast.ImportFrom
    rest = (step for step in plan.top if step.index > max(passed, default=-1))
    first = next((s for s in rest if s.twin or not isinstance(s.node, defining)), None)
    first = current.top if current else first
    return ModulePosition(
        current.node if current else None, first.node if first else None, None, is_paused=False
    )


def module_position(history: History, build: Build) -> ModulePosition | None:
    """Find where the module's top level is running, if it is."""
    frame = next((each for each in frames_of(history) if each.f_code.co_name == MODULE), None)
    adoption = history.module.adoption
    if frame is None and adoption and (index := adoption.running_index()) is not None:
        return _plain_position(
            Source(adoption.source, build.outline.filename), index, build.outline
        )
    if frame is None:
        first = next(iter(without_docstring(build.outline.tree.body)), None)
        return ModulePosition(None, first, None, is_paused=True) if history.stays else None
    update = Update(RunningCode(history, frame.f_code), build)
    alignment, is_paused = update.alignment, frame in frames.paused
    old = update.running.statement_of(frame)
    if old is None:
        return ModulePosition(None, next(iter(alignment.new.top), None), None, is_paused)
    switch = None
    with suppress(NoSwitch):
        switch = update.next_switch(old, frame, stops_anywhere=switching.stops_anywhere(history))
    around = [level.node for level in alignment.old.levels(old)]
    if twins := [alignment.later[node] for node in around if node in alignment.later]:
        tops = (alignment.new.levels(twin)[0] for twin in twins)
        first = min(tops, key=lambda level: level.position).node
        return ModulePosition(twins[-1], first, switch, is_paused)
    # It is edited past recognition. Definitions and imports that are new before it can still run.
    rest: list[ast.stmt] = []
    with suppress(NoSwitch):
        kind, node = counterpart(alignment, Place("begin", around[0]))
        rest = alignment.new.top[alignment.new.levels(node)[0].position + (kind == "past") :]
    defining = ScopeNode | ast.Import | ast.ImportFrom
    unfinished = (n for n in rest if n in alignment.earlier or not isinstance(n, defining))
    return ModulePosition(None, next(unfinished, None), switch, is_paused)
