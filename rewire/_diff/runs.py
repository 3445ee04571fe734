"""Reads the marks of a recording as facts about statements: what ran, and what that called."""

import ast
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from rewire._bytecode import usage
from rewire._bytecode.definitions import MODULE, Definition
from rewire._bytecode.flow import Flow
from rewire._bytecode.markers import marker_keys
from rewire._bytecode.shapes import END_OF_MODULE, position_key
from rewire._diff.source import Outline, first_line, last_line, without_warnings
from rewire._diff.steps import Step, steps_of

# The time, the keys of the functions called since the mark before, and whether some are missing.
Mark = tuple[float, tuple[int, ...], bool]


@dataclass(frozen=True)
class Run:
    """What is known of the time that one statement ran."""

    started: float = 0.0
    seconds: float = 0.0
    calls: frozenset[int] = frozenset()
    """The keys of the watched functions that ran under it."""
    misses_calls: bool = False
    arms: frozenset[int] | None = None
    """The blocks of an `if`, `try` or `with` that ran to their end; None if that is not known."""
    is_finished: bool = True

    def extended(self, mark: Mark, seconds: float = 0.0) -> "Run":
        """Return the run with the calls of one more mark."""
        return replace(
            self,
            seconds=self.seconds + seconds,
            calls=self.calls.union(mark[1]),
            misses_calls=self.misses_calls or mark[2],
        )


Runs = dict[int, Run]
"""The statements of one body that ran, by their index."""


def read_import(
    outline: Outline, marks: Mapping[int, Mark], early: Iterable[tuple[int, Mark]]
) -> dict[str, Runs]:
    """Return the runs of the module's body and of each class body, by descriptor."""
    reader = _Reader(outline, _Body(outline, outline.root, steps_of(outline, outline.tree.body)))
    reader.read(marks, early)
    steps = reader.root.steps
    last = len(steps)
    if END_OF_MODULE not in marks:
        last = max((step.index for step in steps if step in reader.runs), default=-1)
    reader.collect(reader.root, last)
    return reader.bodies


def read_statement(
    outline: Outline, step: Step, marks: Mapping[int, Mark], early: Iterable[tuple[int, Mark]]
) -> tuple[Run, dict[str, Runs]]:
    """Return the run of a statement that a reload ran, and those of the class that it made."""
    reader = _Reader(outline, _Body(outline, outline.root, [step]))
    reader.read(marks, early)
    reader.collect_class(step)
    return reader.runs[step], reader.bodies


def start_key(node: ast.stmt) -> int:
    return position_key(first_line(node), node.col_offset)


def _holds(node: ast.stmt | ast.expr | ast.ExceptHandler, key: int) -> bool:
    end = position_key(node.end_lineno or node.lineno, node.end_col_offset or 0)
    start = (
        start_key(node)
        if isinstance(node, ast.stmt)
        else position_key(node.lineno, node.col_offset)
    )
    return start <= key < end


class _Body:
    """The steps of a module or class, which can be looked up by position."""

    def __init__(self, outline: Outline, definition: Definition, steps: list[Step]) -> None:
        self._outline = outline
        self.definition = definition
        self.steps = steps
        self._starts = [start_key(step.node) for step in steps]

    def step_at(self, key: int) -> Step | None:
        index = bisect_right(self._starts, key) - 1
        step = self.steps[index] if index >= 0 else None
        while step and not _holds(step.node, key):
            step = step.parent
        return step

    @cached_property
    def marker_keys(self) -> set[int]:
        # A module's code lacks at most some tables, which stand in no block.
        own = self.definition
        code = self._outline.complete_code(own) if own.parent else own.code
        return set(marker_keys(code, Flow(code)).values())


class _Reader:
    """Assigns marks to steps, and works out from them which blocks ran."""

    def __init__(self, outline: Outline, root: _Body) -> None:
        self.root = root
        self.runs: dict[Step, Run] = {}  # only those that have passed a marker of their own
        self.bodies: dict[str, Runs] = {}
        self._outline = outline
        self._class_bodies: dict[Step, _Body | None] = {}
        self._passed: dict[Step, list[int]] = defaultdict(list)  # keys, within it at any depth
        self._ends_of_classes: dict[int, Step] = {}

    def read(self, marks: Mapping[int, Mark], early: Iterable[tuple[int, Mark]]) -> None:
        """Give each statement the time and the calls up to the next marker."""
        following: list[Mark | None] = [*list(marks.values())[1:], None]
        for (key, mark), later in zip(marks.items(), following, strict=False):
            if step := self._locate(key):
                run = self.runs.get(step) or Run(started=mark[0])
                self.runs[step] = run.extended(later, later[0] - mark[0]) if later else run
                around: Step | None = step
                while around:
                    self._passed[around].append(key)
                    around = around.parent
        for key, mark in early:
            if step := self._locate(key):
                self.runs[step] = self.runs[step].extended(mark)

    def collect(self, body: _Body, last: int) -> None:
        """Store a body's runs. The step at `last` is still running, and none after it has run."""
        runs = self.bodies[body.definition.descriptor if body is not self.root else MODULE] = {}
        running = body.steps[last] if 0 <= last < len(body.steps) else None
        todo = [step for step in body.steps if not step.parent]
        while todo:
            step = todo.pop()
            if step.index > last:
                continue
            arms = self._arms(body, step) if step.arms else None
            is_finished = running is None or not _holds(step.node, start_key(running.node))
            runs[step.index] = replace(
                self.runs.get(step, Run()), arms=arms, is_finished=is_finished
            )
            todo += [child for arm in arms or () for child in step.arms[arm]]
            if isinstance(step.node, ast.Try) and arms and 0 not in arms:
                todo += self._before_the_error(step.arms[0])
            if is_finished:
                self.collect_class(step)

    def collect_class(self, step: Step) -> None:
        if body := self._class_body(step):
            self.collect(body, len(body.steps))

    def _locate(self, key: int) -> Step | None:
        """Return the innermost statement at a marker's position."""
        if key <= END_OF_MODULE:
            return self._ends_of_classes.get(key) or self._class_on_line(-key)
        step = self.root.step_at(key)
        while step and (body := self._class_body(step)) and (inner := body.step_at(key)):
            step = inner
        return step

    def _class_on_line(self, line: int) -> Step | None:
        """Find the class of an end marker, if no marker has led into it."""
        todo = list(self.root.steps) if line else []
        while todo:
            step = todo.pop()
            if first_line(step.node) <= line <= last_line(step.node):
                if body := self._class_body(step):
                    if first_line(step.node) == line:
                        return step
                    todo += body.steps
        return None

    def _class_body(self, step: Step) -> _Body | None:
        node = step.node
        if not isinstance(node, ast.ClassDef):
            return None
        if step not in self._class_bodies:
            definition = self._outline.definition_of(node)
            self._class_bodies[step] = (
                _Body(self._outline, definition, steps_of(self._outline, node.body))
                if definition
                else None
            )
            self._ends_of_classes[-first_line(node)] = step
        return self._class_bodies[step]

    def _arms(self, body: _Body, step: Step) -> frozenset[int] | None:
        node, passed = step.node, self._passed.get(step, ())
        if isinstance(node, ast.Try):
            last = len(step.arms) - 1
            for arm, handler in enumerate(node.handlers, 1):
                inside = (key for key in passed if _holds(handler, key))
                if any(not (handler.type and _holds(handler.type, key)) for key in inside):
                    return frozenset({arm, last})
            return frozenset({0, last - 1, last})
        if not isinstance(node, ast.If):
            return frozenset({0})
        blocks = node.body, node.orelse
        for arm, block in enumerate(blocks):
            if _any_within(block, passed):
                return frozenset({arm})
        if (only := _only_possible_arm(node.test)) is not None:
            return frozenset({only})
        for arm, block in enumerate(blocks):
            if _any_within(block, body.marker_keys):
                return frozenset({1 - arm})
        return None

    def _before_the_error(self, block: list[Step]) -> list[Step]:
        """Return the statements of a `try` block that came before the one that raised."""
        begun = [number for number, step in enumerate(block) if step in self._passed]
        return block[: begun[-1]] if begun else []


def _any_within(block: list[ast.stmt], keys: Iterable[int]) -> bool:
    if not block:
        return False
    start = start_key(block[0])
    end = position_key(last_line(block[-1]), block[-1].end_col_offset or 0)
    return any(start <= key < end for key in keys)


def _only_possible_arm(test: ast.expr) -> int | None:
    """Ask the compiler whether it drops one block for this test. The other then has no marker."""
    arms: list[list[ast.stmt]] = [[ast.Import([ast.alias(name)])] for name in ("0", "1")]
    tree = ast.fix_missing_locations(ast.Module([ast.If(test, *arms)], []))
    with without_warnings("<test>"):
        kept = set(usage.imports(compile(tree, "<test>", "exec", dont_inherit=True)))
    return int(kept.pop()) if len(kept) == 1 else None
