"""One call on the stack of a pause: its failed statement, and the edits that bear on that."""

import ast
from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import pairwise
from types import FrameType
from typing import NamedTuple

from rewire._diff import fingerprints, inputs
from rewire._diff.alignment import Alignment, Statements, descendants, header_parts, span_of
from rewire._diff.names import uses_of
from rewire._diff.source import FunctionNode, Loop, Outline, ScopeNode
from rewire._diff.steps import is_main_guard
from rewire._diff.switches import NoPlace, Place, Switch, counterpart, is_stacked
from rewire._model import raw
from rewire._rescue.edits import Edits
from rewire._runtime import lookup
from rewire._runtime.calls import newest_update
from rewire._runtime.history import History
from rewire._runtime.reach import FunctionKey
from rewire._runtime.transfer import Origin, Superseded, Transfer, cells_of


class Call(NamedTuple):
    """A watched frame, and the offset at which it failed or waits for the one that did."""

    frame: FrameType
    offset: int
    history: History


class Resumption(NamedTuple):
    """Where a call goes on."""

    call: Call
    switch: Switch
    origin: Origin | None
    open_blocks: int  # how many `try` and `with` blocks stay. The error first leaves the others.
    also_run: frozenset[ast.stmt] = frozenset()  # statements above the place

    def transfer(self) -> Transfer:
        frame, history = self.call.frame, self.call.history
        update = newest_update(history, frame.f_code)
        if update.alignment.new.source.data != self.switch.new.source.data:
            raise Superseded
        return Transfer(update, self.switch, frame, cells_of(frame), self.origin, self.also_run)


class Rewind(NamedTuple):
    """An earlier statement that the fix may be in, or may have given another value."""

    node: ast.stmt
    is_sure: bool  # trying the failed statement again cannot help


class FailedCall:
    """Compares a call with the newest code. Making one raises NoSwitch if it cannot go on there."""

    def __init__(self, call: Call, baseline: Outline | None) -> None:
        """Edits count from `baseline`, or with None from the code that the call has run."""
        self.call = call
        self.update = update = newest_update(call.history, call.frame.f_code)
        self.old, self.new = update.alignment.old, update.alignment.new
        failed = update.running.statement_at(call.offset)
        if failed is None:
            raise NoPlace("its statement was not found")
        self.failed = failed
        self.names = lookup.names_of(call.frame)
        self._since = update.alignment
        if baseline and (definition := baseline.by_descriptor.get(update.definition.descriptor)):
            node = baseline.node_of(definition)
            body = node if isinstance(node, FunctionNode) else baseline.tree
            self._since = Alignment(Statements(baseline, body), self.new)

    @cached_property
    def place(self) -> Place:
        """The new form of the failed statement, or of the innermost one around it that fits."""
        levels = self.old.levels(self.failed)
        anchors = [level.node for level in reversed(levels)]
        if isinstance(self.failed, ast.Raise) and not self.is_failed_statement_edited:
            # Raising again would only repeat the error that the clause was entered for.
            clauses = [n for n, level in enumerate(levels) if level.field == "handlers"]
            anchors = anchors[len(levels) - clauses[-1] :] if clauses else anchors
        for anchor in anchors:
            try:
                old = Place("begin", anchor)
                within_top = self.update.running.is_module  # the reload has run what is above
                place = counterpart(self.update.alignment, old, within_top=within_top)
                Switch(self.update.alignment, Place("begin", self._anchor(place.node)), place)
            except NoPlace:
                if anchor is anchors[-1]:
                    raise
            else:
                break
        if anchor not in self.update.alignment.later:
            return self._replacement_above(place) or place
        return place

    def _replacement_above(self, place: Place) -> Place | None:
        """Find the edited statement that has taken a deleted one in, such as a helper's call."""
        _, _, block, position = self.new.level[place.node]
        position -= place.kind != "past"
        if position < 0 or (self.update.running.is_module and block is self.new.top):
            return None
        node = block[position]
        if node not in self.update.alignment.earlier or not self._since.is_changed(node):
            return None
        is_new_in_its_place = place.kind == "begin" and place.node not in self._since.earlier
        return None if is_new_in_its_place else Place("begin", node)

    @cached_property
    def _target(self) -> ast.stmt:
        """The failed statement in the new code, or else what stands in its place."""
        return self.update.alignment.later.get(self.failed) or self.place.node

    @cached_property
    def is_failed_statement_edited(self) -> bool:
        node = self.update.alignment.later.get(self.failed)
        earlier = self._since.earlier.get(node) if node else None
        if node is None or earlier is None:
            return True
        return len({fingerprints.fingerprint(header_parts(each)) for each in (node, earlier)}) > 1

    @property
    def is_signature_edited(self) -> bool:
        bodies = self._since.old.body, self.new.body
        return len({fingerprints.signature(b) for b in bodies if isinstance(b, FunctionNode)}) > 1

    @property
    def captures_more(self) -> bool:
        new, old = self.update.definition.code, self.call.frame.f_code
        return not set(new.co_freevars) <= set(old.co_freevars)

    def statement_uses(self, edits: Edits, but_not: Collection[FunctionKey]) -> bool:
        return edits.are_used_by(self.new.uses(self._target), self.names, but_not)

    def is_in_a_loop(self) -> bool:
        return bool(self.old.loops_around(self.failed))

    def _is_state(self, name: str) -> bool:
        value = self.names(name)
        return not (raw.is_module(value) or raw.is_plain(value) or callable(value))

    def _is_own_to_run(self, node: ast.stmt) -> bool:
        """Tell whether an edit of a preceding statement is left to the call by the reload."""
        levels = self.new.levels(node)
        is_around = levels[0].node is self.new.levels(self._target)[0].node
        return not self.update.running.is_module or is_around or is_main_guard(levels[0].node)

    def _is_edited(self, node: ast.stmt) -> bool:
        parts = inputs.parts_run(self.new, node, self._target)
        return self._is_own_to_run(node) and any(map(self._since.is_changed, parts))

    @cached_property
    def _sources(self) -> list[ast.stmt]:
        return inputs.sources_of(self.new, self._target, self._inputs(), self._is_state)

    def _inputs(self) -> set[str]:
        """Return the names that went into the call that failed, or else into its statement."""
        span = self.update.running.spots.span_of(self.call.offset)
        # In a comprehension the call's arguments are variables of that.
        is_direct = not any(isinstance(each, ast.comprehension) for each in ast.walk(self.failed))
        if span and is_direct and not self.is_failed_statement_edited:
            for part in (each for top in header_parts(self.failed) for each in ast.walk(top)):
                if isinstance(part, ast.Call) and (part.end_lineno, part.end_col_offset) == span[1]:
                    uses = uses_of(part)
                    return {path[0] for path in uses.reads | uses.lambda_reads}
        return inputs.read_by(self.new, [self._target])

    def _can_run_alone(self, node: ast.stmt) -> bool:
        if any(level.node is node for level in self.new.levels(self._target)):
            return False
        parts = [part for each in descendants(node) for part in ast.walk(each)]
        leaves = ast.Return | ast.Break | ast.Continue | ast.Await | ast.Yield | ast.YieldFrom
        if not isinstance(node, ScopeNode) and any(isinstance(part, leaves) for part in parts):
            return False
        return inputs.stands_alone(self.new, node, self._target, self._is_state)

    @cached_property
    def additions(self) -> frozenset[ast.stmt]:
        """The new statements above that can run now, without anything else running again."""
        return frozenset(
            node
            for node in inputs.preceding(self.new, self._target)
            if self._is_edited(node)
            and not any(each in self._since.earlier for each in descendants(node))
            and self._can_run_alone(node)
        )

    def missed_inputs(self) -> frozenset[ast.stmt]:
        """Find the edited statements that the failed one reads from, and that can run alone."""
        return frozenset(n for n in self._sources if self._is_edited(n) and self._can_run_alone(n))

    def rewinds(
        self, edits: Edits, but_not: Collection[FunctionKey], *, inputs_only: bool
    ) -> Iterator[Rewind]:
        """Yield the earlier statements to go back to, the best first."""
        deleted = [n for n in self._since.old.level if n not in self._since.later]
        lost = {name for node in deleted for name in self._since.old.uses(node).binds}
        for node in self._sources:
            if node in self.additions:
                continue
            binds = self.new.uses(node).binds
            if self._is_edited(node) or (self._is_own_to_run(node) and binds & lost):
                yield Rewind(node, is_sure=not self._leaves_a_loop(node))
            elif self._took_an_edited_value(node, edits, but_not):
                is_plain = bool(binds) and all(raw.is_plain(self.names(name)) for name in binds)
                yield Rewind(node, is_sure=is_plain and not self._leaves_a_loop(node))
        if not inputs_only:
            for node in inputs.preceding(self.new, self._target):
                if node not in self.additions and not self._leaves_a_loop(node):
                    if self._is_edited(node):
                        yield Rewind(node, is_sure=False)

    def _took_an_edited_value(
        self, node: ast.stmt, edits: Edits, but_not: Collection[FunctionKey]
    ) -> bool:
        if isinstance(node, ScopeNode | ast.Import | ast.ImportFrom):
            return False
        if not self._is_own_to_run(node) and (self.new.source.filename, node.lineno) in edits.lines:
            return False  # the reload has run it again
        parts = inputs.parts_run(self.new, node, self._target)
        return any(edits.are_used_by(self.new.uses(part), self.names, but_not) for part in parts)

    def _leaves_a_loop(self, node: ast.stmt) -> bool:
        return len(self.new.loops_around(node)) < len(self.new.loops_around(self._target))

    def _anchor(self, node: ast.stmt) -> ast.stmt:
        """Find the old statement that the frame must be out of before it can go on at `node`."""
        around = {level.parent for level in self.new.levels(node)}
        levels = self.old.levels(self.failed)
        for outer, inner in pairwise(levels):
            twin = self.update.alignment.later.get(outer.node)
            if twin not in around and (twin or is_stacked(inner)):
                return outer.node
            field = next((each.field for each in self.new.levels(node) if each.parent is twin), "")
            if twin and field != inner.field:
                return outer.node
        return self.failed

    def at(self, place: Place, also_run: frozenset[ast.stmt] = frozenset()) -> Resumption:
        """Plan to go on at a place of the new code. This may raise NoSwitch."""
        anchor = self._anchor(place.node)
        switch = Switch(self.update.alignment, Place("begin", anchor), place)
        copies = self.update.running.spots.beginnings(span_of(anchor))
        origin = None
        if passed := [n for n, spot in enumerate(copies) if spot.offset <= self.call.offset]:
            origin = Origin(passed[-1], len(copies), copies[passed[-1]].depth)
        also_run = also_run.intersection(switch.above)
        return Resumption(self.call, switch, origin, self._blocks_around(anchor, origin), also_run)

    def at_next_pass(self) -> Resumption:
        """Plan to skip the rest of this pass of the innermost loop."""
        loop: Loop = self.old.loops_around(self.failed)[-1]
        old = Place("head", loop)
        switch = Switch(self.update.alignment, old, counterpart(self.update.alignment, old))
        return Resumption(self.call, switch, None, self._blocks_around(loop, None))

    def _blocks_around(self, node: ast.stmt, origin: Origin | None) -> int:
        """Count the handlers that the compiler keeps open around an old statement."""
        count = depth = 0
        for parent, field, _, _ in self.old.levels(node):
            count += len(getattr(parent, "items", ()))
            depth += len(getattr(parent, "items", ())) + (field == "handlers")
            depth += isinstance(parent, ast.For | ast.AsyncFor) and field == "body"
            if isinstance(parent, ast.Try | ast.TryStar) and field != "finalbody":
                count += bool(parent.finalbody)
                count += bool(parent.handlers) and field != "orelse"
        # A `finally` block has a handler, and two more values, only if an error has led into it.
        is_in_finally = any(level.field == "finalbody" for level in self.old.levels(node))
        return count + ((origin.depth - depth) // 2 if origin and is_in_finally else 0)
