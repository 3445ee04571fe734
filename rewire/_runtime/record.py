"""The record of a module: what its import and the reloads since are known to have run."""

import ast
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter

from rewire._bytecode.definitions import MODULE
from rewire._bytecode.shapes import END_OF_MODULE, position_key
from rewire._diff.runs import Run, Runs, read_import, read_statement, start_key
from rewire._diff.source import Outline, last_line
from rewire._diff.steps import BodyPlan, Step, steps_of
from rewire._loading.recording import Recording
from rewire._loading.registry import LoadedModule

_PAST_ALL_STATEMENTS = position_key(1 << 30, 0)


class Record:
    """Keeps the runs of a module's statements in step with its current source."""

    def __init__(self, module: LoadedModule, imported: Outline) -> None:
        self.bodies: dict[str, Runs] = {}
        """By the descriptor of the module or class. It is replaced whole, and never changed."""
        self._module = module
        self._imported_source = imported.data
        self._progress: int | None = -1
        self._resumed_at = 0  # the key from which on the recording covers its source
        module.reload_recording = Recording()
        self.catch_up(imported)

    def catch_up(self, current: Outline) -> None:
        """Take in what a module that is still running, as a script is, has run since last time."""
        if not self._imported_source:
            return
        recording, adoption = self._module.recording, self._module.adoption
        marks = recording.marks()
        progress = adoption.running_index() if adoption else len(marks)
        if progress == self._progress:
            return
        imported = current
        if current.data != self._imported_source:
            imported = Outline(self._imported_source, current.filename)
        bodies = dict(self.bodies)
        found = adoption.runs() if adoption else read_import(imported, marks, recording.early_marks)
        for descriptor, runs in found.items():
            runs = self._covered(runs, descriptor, imported)
            runs = dict(_translated(runs, descriptor, imported, current))
            for index, known in bodies.get(descriptor, {}).items():
                if known.is_finished:
                    runs[index] = known
                elif index in runs and self._resumed_at:  # it began under an earlier recording
                    run = runs[index].extended((0, tuple(known.calls), known.misses_calls))
                    runs[index] = replace(run, seconds=max(run.seconds, known.seconds))
                elif self._resumed_at:
                    runs[index] = replace(known, is_finished=True)
            bodies[descriptor] = runs
        self.bodies, self._progress = bodies, progress
        if progress is None if adoption else END_OF_MODULE in marks:
            self._imported_source = b""

    def _covered(self, runs: Runs, descriptor: str, outline: Outline) -> Runs:
        """Leave out the statements that ended before the recording began."""
        if not self._resumed_at:
            return runs
        steps = steps_of(outline, _body(outline, descriptor))
        ends = (position_key(last_line(s.node), s.node.end_col_offset or 0) for s in steps)
        return {n: runs[n] for n, end in enumerate(ends) if end > self._resumed_at and n in runs}

    def resume_at(self, outline: Outline, node: ast.stmt) -> None:
        """Record the rest of a module whose frame goes on at a statement of its newest source."""
        module = self._module
        module.recording.mark(_PAST_ALL_STATEMENTS)  # which ends the time of the running one
        self.catch_up(outline)
        self._imported_source, self._progress = outline.data, -1
        self._resumed_at = start_key(node)
        module.recording = Recording()
        module.recording.start()
        module.recording.mark(self._resumed_at)

    @contextmanager
    def recording(self, outline: Outline, step: Step) -> Iterator["Recorded"]:
        """Record a statement that a reload runs. The result is filled in if the block ends well."""
        result = Recorded()
        if not step.uses.has_call:  # it is not worth setting every flag for
            yield result
            return
        module, recording = self._module, Recording()
        outer, module.reload_recording = module.reload_recording, recording
        recording.start()
        recording.mark(start_key(step.node))
        try:
            yield result
        finally:
            recording.mark(END_OF_MODULE)
            module.reload_recording = outer
        result.run, result.bodies = read_statement(
            outline, step, recording.marks(), recording.early_marks
        )

    @contextmanager
    def recording_calls(self) -> Iterator[set[int]]:
        """Collect the keys of the functions that run in the block."""
        module, recording, calls = self._module, Recording(), set[int]()
        outer, module.reload_recording = module.reload_recording, recording
        recording.start()
        try:
            yield calls
        finally:
            recording.mark(END_OF_MODULE)
            module.reload_recording = outer
        calls.update(recording.all_calls()[0])


class Recorded:
    """The run of one statement of a reload, and the runs in the class that it made."""

    def __init__(self) -> None:
        self.run = Run(started=perf_counter())
        self.bodies: dict[str, Runs] = {}


def all_calls(module: LoadedModule) -> tuple[Collection[int], bool]:
    """Return the functions that ran under a module's statements, and whether some are missing."""
    calls, misses_calls = (module.adoption or module.recording).all_calls()
    if module.history is None:
        return calls, misses_calls
    runs = [run for runs in module.history.record.bodies.values() for run in runs.values()]
    return set(calls).union(*(run.calls for run in runs)), misses_calls or any(
        run.misses_calls for run in runs
    )


def _translated(runs: Runs, descriptor: str, old: Outline, new: Outline) -> Runs:
    """Give runs the indexes that their statements have in a later source."""
    if old is new:
        return runs
    before, after = _body(old, descriptor), _body(new, descriptor)
    steps = BodyPlan(old, before, new, after).old
    return {step.twin.index: runs[step.index] for step in steps if step.twin and step.index in runs}


def _body(outline: Outline, descriptor: str) -> list[ast.stmt]:
    if descriptor == MODULE:
        return outline.tree.body
    definition = outline.by_descriptor.get(descriptor)
    node = definition and outline.node_of(definition)
    return node.body if isinstance(node, ast.ClassDef) else []
