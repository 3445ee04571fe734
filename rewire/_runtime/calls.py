"""Relates the code that a frame is running to its source, and to the newest version of that."""

import ast
from collections.abc import Hashable
from functools import cached_property, lru_cache
from types import CodeType, FrameType
from typing import NamedTuple

from rewire._bytecode import arming, derive, exits, shapes
from rewire._bytecode.definitions import MODULE, Definition
from rewire._bytecode.spots import Spot, Spots
from rewire._diff.alignment import Alignment, Statements, is_compound, span_of
from rewire._diff.parsing import kind_of
from rewire._diff.source import FunctionNode, Loop, Source, blocks, first_line, statements
from rewire._diff.switches import NoPlace, NoSwitch, Place, Switch, plan_switch
from rewire._runtime import frames
from rewire._runtime.gate import GATE
from rewire._runtime.history import Build, History


@lru_cache(maxsize=4)
def _parsed(data: bytes, filename: str) -> Source:
    return Source(data, filename)


def source_of(history: History, code: CodeType) -> Source:
    """Return the text that a running frame's code was compiled from."""
    return _parsed(history.versions[code.co_names[-1]].source, history.module.filename)


class Lineage(NamedTuple):
    """What a continuation remembers of the frames that it continues. It is among its constants."""

    missed: frozenset[Hashable] = frozenset()  # the actions of edits that the call had passed
    retry: object = None


def lineage_of(code: CodeType) -> Lineage:
    return next((const for const in code.co_consts if type(const) is Lineage), Lineage())


class RunningCode:
    """One rewritten code object that frames are running, and the statements that it stands for."""

    def __init__(self, history: History, code: CodeType) -> None:
        self.history, self.code = history, code
        source = source_of(history, code)
        self.is_module = code.co_name == MODULE
        body: ast.AST | None = source.tree
        if not self.is_module:
            nodes = statements(source.tree.body, into_scopes=True)
            key = code.co_name, code.co_firstlineno
            functions = (node for node in nodes if isinstance(node, FunctionNode))
            body = next((n for n in functions if (n.name, first_line(n)) == key), None)
        if not isinstance(body, FunctionNode | ast.Module):
            raise NoPlace("it has no statements")
        self.statements = Statements(source, body)

    @cached_property
    def exit(self) -> arming.Exit:
        return GATE.exit_of(self.code)

    @cached_property
    def spots(self) -> Spots:
        return Spots(self.code, self.exit.handlers if exits.has_exit(self.code) else None)

    def statement_at(self, offset: int) -> ast.stmt | None:
        span = self.spots.span_of(offset)
        return self.statements.at(span) if span else None

    def statement_of(self, frame: FrameType) -> ast.stmt | None:
        """Find the statement that a frame is running, by its line if nothing else tells."""
        if node := self.statement_at(frames.paused.get(frame, frame.f_lasti // 2)):
            return node
        if exits.has_exit(self.code) and frame.f_lasti // 2 >= self.exit.driver_at:
            return None
        line = frame.f_lineno or 0
        nodes = reversed(self.statements.level)
        return next((n for n in nodes if span_of(n)[0][0] <= line <= span_of(n)[1][0]), None)

    def is_leaving(self, node: ast.stmt, frame: FrameType) -> bool:
        """Tell whether a frame that is at a `with` statement has its block behind it."""
        if not isinstance(node, ast.With | ast.AsyncWith):
            return False
        starts = (spot for each in node.body for spot in self.spots.beginnings(span_of(each)))
        return any(spot.offset < frame.f_lasti // 2 for spot in starts)

    @cached_property
    def stops(self) -> dict[int, tuple[Place, list[Spot], Spot]]:
        """The places at which a frame can be stopped, by offset, each with all its copies."""
        found = {}
        for node in reversed(self.statements.level):  # an outer one may begin at the same offset
            for place, copies in self._places_of(node):
                for spot in copies:
                    if spot.stores_first is None and self.exit.catches_at(spot.offset):
                        found[spot.offset] = place, copies, spot
        return found

    def _places_of(self, node: ast.stmt) -> list[tuple[Place, list[Spot]]]:
        span, places = span_of(node), []
        starts_line = not self.statements.source.lines[node.lineno - 1][: node.col_offset].strip()
        # A `while` begins at its head. A jump that shares its line may have lost its first
        # instruction, and then seem to begin after the `finally` blocks that it runs.
        is_jump = isinstance(node, ast.Break | ast.Continue | ast.Return)
        if not isinstance(node, ast.While) and (starts_line or not is_jump):
            places.append((Place("begin", node), self.spots.beginnings(span)))
        if isinstance(node, ast.Expr | ast.Assign | ast.AugAssign | ast.AnnAssign):
            if all(level.field != "finalbody" for level in self.statements.levels(node)):
                places.append((Place("end", node), self.spots.endings(span)))
        return places


class Update:
    """Running code compared with one later version of its module."""

    def __init__(self, running: RunningCode, build: Build) -> None:
        """Raise NoSwitch if no frame of the code can go on in that version."""
        self.running, self.build = running, build
        code, old = running.code, running.statements.body
        label = shapes.label(code)
        assert label
        definition = build.outline.by_descriptor.get(label[1])
        if definition is None:
            raise NoPlace("its definition is gone")
        self.definition: Definition = definition
        node = build.outline.node_of(definition)
        body = node if isinstance(node, FunctionNode) else build.outline.tree
        kind = code.co_flags & shapes.SUSPENDS
        if kind == shapes.GENERATOR and isinstance(old, ast.AsyncFunctionDef):
            kind = shapes.ASYNC_GENERATOR  # its continuation runs as a plain generator
        if kind_of(old) is not kind_of(body) or kind != definition.code.co_flags & shapes.SUSPENDS:
            raise NoPlace("it is another kind of function now")
        self.alignment = Alignment(
            running.statements, Statements(build.outline, body), lineage_of(code).missed
        )
        self._switches: dict[Place, Switch] = {}

    @cached_property
    def landing(self) -> derive.Landing:
        return derive.Landing(self.build.complete_code(self.definition), self.build.whiles)

    @cached_property
    def is_edited(self) -> bool:
        alignment = self.alignment
        has_lost = len(alignment.later) < len(alignment.old.level)
        return has_lost or any(map(alignment.is_changed, alignment.new.level))

    def switch_at(self, place: Place) -> Switch:
        if not self.running.history.module.rewriting.live_loops:
            raise NoSwitch("live loops are turned off")
        if place not in self._switches:
            self._switches[place] = plan_switch(self.alignment, place)
        return self._switches[place]

    def next_switch(self, node: ast.stmt, frame: FrameType, *, stops_anywhere: bool) -> Switch:
        """Plan the first switch that a frame which is running `node` is likely to come to."""
        reason = "this call began before the edit"
        old = self.running.statements
        places = [Place("head", node)] * isinstance(node, Loop)
        if stops_anywhere and isinstance(node, ast.Expr | ast.Assign | ast.AugAssign):
            places.append(Place("end", node))
        if stops_anywhere and is_compound(node) and not self.running.is_leaving(node, frame):
            places += [Place("begin", block[0]) for _, block in blocks(node) if block]
        if isinstance(node, ast.Return | ast.Raise):
            raise NoSwitch(reason)
        for parent, field, block, position in reversed(old.levels(node)):
            for following in block[position + 1 :]:
                if isinstance(following, Loop) and not stops_anywhere:
                    places.append(Place("head", following))
                elif stops_anywhere:
                    kind = "head" if isinstance(following, ast.While) else "begin"
                    places.append(Place(kind, following))  # type: ignore[arg-type]
                    break
            if isinstance(parent, Loop) and field == "body":
                places.append(Place("head", parent))
                break
        places += [Place("head", loop) for loop in reversed(old.loops_around(node))]
        for place in places:
            try:
                return self.switch_at(place)
            except NoSwitch as refusal:
                reason = str(refusal)
        raise NoSwitch(reason)


def running_code(history: History, code: CodeType) -> RunningCode:
    """Return the analysis of a code object, which is kept until the next save."""
    known = history.analyses
    if id(code) not in known:
        known.setdefault(id(code), RunningCode(history, code))  # another thread may be faster
    running: RunningCode = known[id(code)]
    return running


def update_of(running: RunningCode) -> Update:
    """Compare running code with the newest version. The result shares its syntax nodes."""
    history, known = running.history, running.history.analyses
    update: Update | None = known.get(running)
    if update is None or update.build.flags is not history.flags:
        update = known[running] = Update(running, Build(history, *history.current()))
    return update


def newest_update(history: History, code: CodeType) -> Update:
    """Compare a code object with the newest version. The result is kept until the next save."""
    return update_of(running_code(history, code))
