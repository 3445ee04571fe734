"""Prepares the continuation of one frame: the newest code, entered with its variables and stack."""

import ast
import copy
import sys
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from operator import length_hint
from types import CellType, CodeType, FrameType, FunctionType
from typing import Any, NamedTuple

from rewire._bytecode import derive, memory, shapes
from rewire._bytecode.definitions import first_definitions, substituted
from rewire._bytecode.spots import Spot
from rewire._diff.alignment import action, span_of
from rewire._diff.loops import header_lines
from rewire._diff.source import Loop, blocks, last_line, without_warnings
from rewire._diff.switches import NoPlace, NoSwitch, Switch
from rewire._model import raw
from rewire._model.events import Note
from rewire._model.notes import Code
from rewire._runtime import debuggers, fragments, lookup, old_calls
from rewire._runtime.calls import Lineage, Update
from rewire._runtime.gate import Handover
from rewire._runtime.members import marked_like
from rewire._runtime.variables import Variables

CALL_AGAIN = "the next call runs the new code; if none comes, undo the edit or restart the program"
RESTART = "restart the program to run it"

_RANGE_ITERATOR = type(iter(range(0)))


class Superseded(NoSwitch):
    """Raised where a save has landed while a switch to the one before was being prepared."""

    def __init__(self) -> None:
        super().__init__("another save has come in between")


class Origin(NamedTuple):
    """Which of the compiler's copies of a place the frame is at, and its stack's depth there."""

    copy: int
    copies: int
    depth: int


def cells_of(frame: FrameType) -> tuple[CellType, ...]:
    return tuple(memory.slot_values(frame, shapes.cell_slots(frame.f_code)))


def stack_of(frame: FrameType, depth: int) -> list[tuple[Any, ...]]:
    """Read the slots of a handover from a frame that no loop check unloads."""
    return [(value,) for value in memory.stack_values(frame, 0, depth)[::-1]]


class Transfer:
    """Takes one frame into the newest code. Making one changes nothing, and may raise NoSwitch."""

    def __init__(
        self,
        update: Update,
        switch: Switch,
        frame: FrameType,
        cells: tuple[CellType, ...],
        origin: Origin | None,
        also_run: Collection[ast.stmt] = (),
    ) -> None:
        """`also_run` are statements above the place that are to run first."""
        self.update, self.switch, self.frame = update, switch, frame
        self._landing = update.landing
        self.spot = self._choose(self._spots(), origin)
        self.variables = Variables(update, switch, frame, cells, also_run)
        self.variables.check_values()

    def _spots(self) -> list[Spot]:
        kind, node = self.switch.place
        if kind == "head":
            assert isinstance(node, Loop)
            heads = [head for head in self._landing.heads if head.line in header_lines(node)]
            first = next((head for head in heads if not head.fused), None)
            # A fused head is a second test of a `while`, and any other will do for it.
            usable = [first if head.fused else head for head in heads]
            return [Spot(head.offset, head.depth) for head in usable if head]
        if kind == "end":
            return self._landing.spots.endings(span_of(node))
        if kind == "begin" and (spots := self._landing.spots.beginnings(span_of(node))):
            return spots
        # The place has no instruction, so compile the code again with a statement there.
        self._landing, placeholder = _with_placeholder(self.update, node, after=kind == "past")
        return self._landing.spots.beginnings(span_of(placeholder))

    def _choose(self, spots: list[Spot], origin: Origin | None) -> Spot:
        if not spots:
            raise NoPlace("its place in the code can no longer be reached")
        spot = spots[0]
        if self.switch.in_finally:  # which is compiled once for each way into it
            if origin is None or len(spots) != origin.copies:
                raise NoPlace("the ways into the `finally` block around it changed")
            spot = spots[origin.copy]
        if origin and spot.depth != origin.depth:
            raise NoPlace("the blocks around it changed")
        return spot

    def hand_over(self, retry: object = None) -> Handover:
        """Apply the edits above the place and build the continuation. This may raise NoSwitch.

        `retry` is kept with the continuation for whoever hears of its errors.
        """
        update, old, variables = self.update, self.frame.f_code, self.variables
        build, definition = update.build, update.definition
        self._check_is_newest()
        variables.catch_up()
        slots, values = variables.slots(self._landing, self.spot)
        handling = self.switch.handling and bool(old.co_flags & shapes.SUSPENDS)
        values += [sys.exception()] * handling
        label = build.flags[definition.type.descriptor], definition.descriptor
        build.recording = "recording" if update.running.is_module else build.recording
        is_recompiled = self._landing is not update.landing
        rewritten = build.counterpart if is_recompiled else build.rewritten
        lineage = Lineage(self._missed_actions(), retry)
        consts = [*substituted(self._landing.original, rewritten), lineage]
        # An iterator, so that the continuation's constants let go of the values once they are used.
        first: list[Iterable[None]] = []
        state = chain(chain.from_iterable(first), iter(values))
        code = self._landing.continuation(self.spot, consts, label, slots, handling, state)
        code = marked_like(code, old)
        build.history.track(code)
        closure = fragments.closure_of(code, variables.cells)
        dummy = (None,) * code.co_argcount
        function = FunctionType(code, build.history.namespace, None, dummy, closure)
        ranges = self._ranges()
        self._check_is_newest()
        old_calls.frame_is_leaving(self.frame)
        if adoption := debuggers.follow(self.frame, self._line_already_shown()):
            first.append(adoption)
        self._name_passed_edits()
        snapshot = self.frame.f_locals if variables.is_function else None
        switch = self.switch

        def start(stack: list[Any]) -> Callable[[], Any]:
            for loop, (slot, before, after) in ranges.items():
                if rest := _rest_of(stack[-slot], before, after):
                    stack[-slot] = rest
                elif loop is switch.loops[0]:  # an inner one starts anew with the next pass
                    reason = "this loop goes on with the iterator that it had"
                    name_once(update, Code.KEPT_ITERATOR, loop, reason)
            if type(snapshot) is dict:
                snapshot.clear()  # before 3.13 it would keep the old values alive
            if update.running.is_module:
                with suppress(Exception):  # a gap in the record is better than a failed switch
                    build.history.record.resume_at(build.outline, switch.place.node)
            values.extend(stack)
            return function

        return Handover(start)

    def _check_is_newest(self) -> None:
        if self.update.build.flags is not self.update.build.history.flags:
            raise Superseded

    def _line_already_shown(self) -> int | None:
        """Return the new line of the place if a tracer has had its line event in the old code."""
        old, new = self.switch.old_place, self.switch.place
        is_same = self.switch.alignment.later.get(old.node) is new.node and old.kind == new.kind
        return new.node.lineno if is_same else None

    def _ranges(self) -> dict[Loop, tuple[int, Any, Any]]:
        """Find the loops with another iterable now: the iterator's slot, the old and new range."""
        switch, variables = self.switch, self.variables
        found: dict[Loop, tuple[int, Any, Any]] = {}
        moved = variables.moved_names()
        for loop, before, after, is_edited in switch.iterables():
            if is_edited or moved & switch.new.uses(loop).read_names:
                heads = (head for head in self._landing.heads if head.line in header_lines(loop))
                old = _range_of(before, variables.value_before)
                new = _range_of(after, variables.value_after)
                slot = 0 if switch.in_finally else next(heads).depth
                found[loop] = slot, (old if slot else None), new
        return found

    def _missed(self) -> list[ast.stmt]:
        return [n for n in self.switch.missed_edits() if n not in self.variables.caught_up]

    def _missed_actions(self) -> frozenset[Hashable]:
        # An edit of what was running is no fix for an error that comes later.
        return frozenset(action(n) for n in self._missed() if n is not self.switch.place.node)

    def _name_passed_edits(self) -> None:
        switch, code = self.switch, self.frame.f_code
        if (code.co_names[-1], code.co_qualname) in self.update.build.history.reported:
            return  # the log has said that this call runs old code
        assigned = {node for node, *_ in switch.plain_assignments()}
        for node in self._missed():
            # The reload itself has spoken about the rest of a module's top level.
            if self.variables.is_function or node in assigned:
                if not switch.alignment.was_missed(node):
                    reason = "this call had passed it when it switched to the new code"
                    name_once(self.update, Code.PASSED_STATEMENT, node, reason)


def note_once(update: Update, code: Code, node: ast.stmt, reason: str) -> Note | None:
    """Make a note about a statement, unless the log has named it since the last save."""
    history, outline = update.build.history, update.build.outline
    if (key := (update.definition.code.co_qualname, node.lineno)) in history.reported:
        return None
    history.reported.add(key)
    advice = RESTART if update.running.is_module else CALL_AGAIN
    return code.note(outline.headline(node), outline.filename, node.lineno, reason, advice)


def name_once(update: Update, code: Code, node: ast.stmt, reason: str) -> None:
    emit = update.build.history.emit
    if emit and (note := note_once(update, code, node, reason)):
        emit(note)


def _range_of(node: ast.expr, names: lookup.Lookup) -> range | None:
    match node:
        case ast.Call(ast.Name(name), arguments, []) if names(name) is range:
            bounds = [lookup.evaluate(argument, names) for argument in arguments]
            if 0 < len(bounds) <= 3 and all(type(bound) is int for bound in bounds):
                return range(*bounds) if bounds[2:] != [0] else None
    return None


def _rest_of(iterator: Any, before: range | None, after: range | None) -> Iterator[int] | None:
    """Return what is left of a new range, if the iterator is of one with another end."""
    if before is None or after is None or type(iterator) is not _RANGE_ITERATOR:
        return None
    if (before.start, before.step) != (after.start, after.step):
        return None
    taken = len(before) - length_hint(iterator)
    upcoming = next(iter(before[taken:]), raw.MISSING)
    is_of_before = taken >= 0 and next(copy.copy(iterator), raw.MISSING) == upcoming
    return iter(after[taken:]) if is_of_before else None


def _with_placeholder(
    update: Update, node: ast.stmt, *, after: bool
) -> tuple[derive.Landing, ast.stmt]:
    """Compile the new code with a statement that does nothing put before or after `node`."""
    outline = update.build.outline
    copies: dict[int, Any] = {}
    tree = copy.deepcopy(outline.tree, copies)
    level = update.alignment.new.level[node]
    twin = copies[id(node)]
    block = next(b for _, b in blocks(copies[id(level.parent)]) if any(n is twin for n in b))
    placeholder = ast.Expr(ast.List([], ast.Load()))
    column = len(outline.lines[last_line(node) - 1].encode()) + 1  # where nothing else stands
    for part in ast.walk(placeholder):
        part.lineno = part.end_lineno = last_line(node)  # type: ignore[attr-defined]
        part.col_offset, part.end_col_offset = column, column + 1  # type: ignore[attr-defined]
    block.insert(block.index(twin) + after, placeholder)
    with without_warnings(outline.filename):
        module: CodeType = compile(tree, outline.filename, "exec", dont_inherit=True)
    pairs = zip(outline.root.walk(), first_definitions(module).walk(), strict=True)
    code = next(again.code for each, again in pairs if each is update.definition)
    return derive.Landing(code, update.build.whiles), placeholder
