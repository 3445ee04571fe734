"""Plans where a frame that stands at some place of an old version goes on in the newest one."""

import ast
import copy
from collections.abc import Collection, Hashable, Iterator
from functools import cached_property
from itertools import takewhile
from typing import Literal, NamedTuple

from rewire._diff import fingerprints
from rewire._diff.alignment import (
    Alignment,
    Level,
    Statements,
    action,
    descendants,
    does_nothing,
    is_compound,
)
from rewire._diff.names import Path, uses_of
from rewire._diff.parsing import kind_of
from rewire._diff.renames import renamed_variables
from rewire._diff.source import Loop, blocks, without_hint
from rewire._diff.steps import is_main_guard

_WITH = ast.With | ast.AsyncWith
_FOR = ast.For | ast.AsyncFor
_BLOCKS_CHANGED = "the blocks around it changed"


class NoSwitch(Exception):
    """Raised with the reason why a frame cannot go on in the new code."""


class NoPlace(NoSwitch):
    """Raised where the new code has no place that fits the frame's."""


class Place(NamedTuple):
    """A moment in the run of a statement.

    begin: nothing of it has run. end: only storing or dropping its value is left.
    head: a pass of this loop is about to begin. past: it is done, and is the last of its block.
    """

    kind: Literal["begin", "end", "head", "past"]
    node: ast.stmt


class Switch:
    """How a frame at `old_place` goes on at `place`. Making one raises NoSwitch if it cannot."""

    def __init__(self, alignment: Alignment, old_place: Place, place: Place) -> None:
        self.alignment, self.old_place, self.place = alignment, old_place, place
        self.new = new = alignment.new
        self.levels = new.levels(place.node)
        self._check_blocks(alignment.old.levels(old_place.node))
        self.loops = new.loops_around(place.node)
        if place.kind == "head" and isinstance(place.node, Loop):
            self.loops.append(place.node)
        self.above = new.before(place.node) + [place.node] * (place.kind == "past")
        self.old_above = alignment.old.before(old_place.node)
        fields = {level.field for level in self.levels}
        self.in_finally = "finalbody" in fields
        self.handling = bool(fields & {"handlers", "finalbody"})  # an exception may be handled

    def _check_blocks(self, old_levels: list[Level]) -> None:
        earlier = self.alignment.earlier
        old_stacked, stacked = filter(is_stacked, old_levels), filter(is_stacked, self.levels)
        try:
            pairs = list(zip(old_stacked, stacked, strict=True))
        except ValueError:
            raise NoPlace(_BLOCKS_CHANGED) from None
        for (before, old_field, *_), (after, field, *_) in pairs:
            assert isinstance(before, ast.stmt) and isinstance(after, ast.stmt)
            if type(before) is not type(after) or old_field != field:
                raise NoPlace(_BLOCKS_CHANGED)
            if isinstance(after, Loop) and earlier.get(after) is not before:
                raise NoPlace(
                    "the loop that it is in is gone, or has other items under other names"
                )
            if isinstance(after, _WITH) and action(before) != action(after):
                raise NoPlace(_BLOCKS_CHANGED)
        old_fields = {level.parent: level.field for level in old_levels}
        for level in self.levels[1:]:
            parent = earlier.get(level.parent)  # type: ignore[call-overload]
            if old_fields.get(parent, level.field) != level.field:
                raise NoPlace(_BLOCKS_CHANGED)  # it has moved to the other branch

    @cached_property
    def renamed(self) -> dict[str, str]:
        """The old names of variables, by their new ones."""
        nest = {loop: self.alignment.earlier[loop] for loop in self.loops}
        bodies = self.alignment.old.body, self.new.body
        return renamed_variables(*bodies, self.old_above, self.above, nest)  # type: ignore[arg-type]

    @cached_property
    def passed(self) -> list[ast.stmt]:
        """The statements that the frame has behind it, but for those that a reload runs itself."""
        above = self.above
        if isinstance(self.new.body, ast.Module):
            top = set(self.new.top)
            above = [node for node in above if node not in top or is_main_guard(node)]
        passed = [each for node in above for each in descendants(node)]
        if self.place.kind == "end" and not _has_same_value(self.old_place.node, self.place.node):
            passed.append(self.place.node)
        return passed

    def is_in_this_pass(self, node: ast.stmt) -> bool:
        """Tell whether a passed statement ran in the innermost loop's pass, or there is no loop."""
        return not self.loops or self.loops[-1] in self.new.loops_around(node)

    def runs_again(self, node: ast.stmt) -> bool:
        """Tell whether a loop will bring the frame back to a statement that it has passed."""
        return bool(self.loops) and self.loops[0] in self.new.loops_around(node)

    @cached_property
    def ahead(self) -> list[ast.stmt]:
        """The statements that the frame may yet run."""
        start = self.loops[0] if self.loops else self.place.node
        order = list(self.new.level)
        skipped = 0
        if not self.loops and self.place.kind != "begin":
            skipped = len(list(descendants(start)))
        return order[order.index(start) + skipped :]

    def new_names(self) -> set[str]:
        """Return the variables that only the edit assigns above the place."""
        return uses_of(*self.above).binds - uses_of(*self.old_above).binds

    def assigning(self, names: set[str]) -> list[ast.stmt]:
        """Find the statements above that give those names their values and can run on their own."""
        found: list[ast.stmt] = []
        todo = self.above[::-1]
        while todo:
            node = todo.pop()
            uses = uses_of(node)
            written = uses.binds | uses.filled_names
            if names.isdisjoint(written):
                continue
            if isinstance(node, ast.If):
                todo += [*node.body, *node.orelse][::-1]
                found += [node] * (not names.isdisjoint(self.new.uses(node).binds))
            elif not is_compound(node) or self._is_only_for(node, written - names):
                found.append(node)
        return found

    def _is_only_for(self, compound: ast.stmt, others: set[str]) -> bool:
        """Tell whether running a block would repeat nothing that the frame has done."""
        is_new = not any(node in self.alignment.earlier for node in descendants(compound))
        return is_new and others.isdisjoint(self.alignment.old.all_uses.binds)

    def with_conditions(self, chosen: Collection[ast.stmt]) -> list[ast.stmt]:
        """Return the chosen statements from above, under the `if` statements that they stand in."""
        return _pruned(self.above, chosen)

    @cached_property
    def read_unassigned(self) -> set[str]:
        """The new variables that may be read before they are assigned, as a `previous` would be."""
        early: set[str] = set()
        kind, node = self.place
        # A `:=` in the value does not count, since it is the old code that has computed that.
        targets = [*getattr(node, "targets", ()), getattr(node, "target", None)]
        assigned: set[str] | None = uses_of(*targets).binds if kind == "end" else set()
        skipped = kind in ("end", "past")
        for parent, field, block, position in reversed(self.levels):
            known = assigned or set()
            assigned = _follow(self.new, block[position + skipped :], known, early) or known
            if isinstance(parent, Loop) and field == "body":
                assigned = _follow(self.new, [parent], assigned, early)
            skipped = True
        old = self.alignment.old
        had = self.new.all_uses.binds - old.all_uses.binds
        return early & had

    def missed_edits(self) -> list[ast.stmt]:
        """List the new or edited statements that the frame has passed for good."""
        changed = filter(self.alignment.is_changed, self.passed)
        return [node for node in changed if not self.runs_again(node)]

    def plain_assignments(self) -> Iterator[tuple[ast.stmt, str, ast.expr, ast.expr]]:
        """Yield each passed `name = value` that calls nothing, with the name and both values."""
        for node in self.passed:
            earlier = self.alignment.earlier.get(node)
            match without_hint(node), earlier and without_hint(earlier):
                case ast.Assign([ast.Name(name)], after), ast.Assign([ast.Name()], before):
                    if not uses_of(before, after).has_call:
                        yield node, name, before, after

    def iterables(self) -> Iterator[tuple[Loop, ast.expr, ast.expr, bool]]:
        """Yield each running `for` with its old and new iterable, and whether those differ."""
        for loop in self.loops:
            earlier = self.alignment.earlier[loop]
            if isinstance(loop, _FOR) and isinstance(earlier, _FOR):
                forms = {fingerprints.as_statement(each.iter) for each in (loop, earlier)}
                yield loop, earlier.iter, loop.iter, len(forms) > 1


def plan_switch(alignment: Alignment, place: Place) -> Switch:
    """Plan the switch of a frame that is running, and so must neither skip nor repeat anything."""
    switch = Switch(alignment, place, counterpart(alignment, place))
    if place.kind != "head":
        if _splits_replaced_statements(alignment, place):
            raise NoPlace("it is halfway through statements that the edit has replaced")
        if _loses_a_closing_call(alignment, place):
            raise NoPlace("it is between two calls on one object that the edit has deleted")
        gone = {action(n) for n in [*switch.old_above, place.node] if n not in alignment.later}
        for node in switch.ahead:
            if (
                node not in alignment.earlier
                and action(node) in gone
                and not switch.runs_again(node)
            ):
                raise NoPlace("a statement that it has run now stands further down")
    return switch


def _splits_replaced_statements(alignment: Alignment, place: Place) -> bool:
    """Tell whether a place lies within statements that fewer others replace, as a new helper does.

    To switch there would run a part of their work twice, or not at all.
    """
    _, _, block, position = alignment.old.level[place.node]
    edge = position + (place.kind == "end")

    def is_replaced(old: ast.stmt) -> bool:
        return old not in alignment.later or alignment.is_changed(alignment.later[old])

    behind = list(takewhile(is_replaced, reversed(block[:edge])))
    ahead = list(takewhile(is_replaced, block[edge:]))
    deleted = [old for old in behind + ahead if old not in alignment.later]
    return bool(behind and ahead) and not all(map(does_nothing, deleted))


def _loses_a_closing_call(alignment: Alignment, place: Place) -> bool:
    """Tell whether deleted calls act on one object before and after a place, as on a lock."""
    old, order = alignment.old, list(alignment.old.level)
    edge = order.index(place.node) + (place.kind == "end")
    loops = old.loops_around(place.node)
    this_pass = set(descendants(loops[-1]) if loops else order)

    def acted_on(nodes: list[ast.stmt]) -> set[Path]:
        deleted = (node for node in nodes if node in this_pass and node not in alignment.later)
        return {path for node in deleted if type(node) is ast.Expr for path in old.uses(node).fills}

    return not acted_on(order[:edge]).isdisjoint(acted_on(order[edge:]))


def counterpart(alignment: Alignment, place: Place, *, within_top: bool = False) -> Place:
    """Find the new form of a place. `within_top` keeps it in the same top-level statement."""
    kind, old = place
    node = alignment.later.get(old)
    if kind == "head":
        if node is None:
            raise NoPlace("the loop that it is in is gone, or has other items under other names")
        return Place(kind, node)
    if kind == "end":
        if node is None or not _takes_value_alike(old, node):
            raise NoPlace("the statement that it is running has changed")
        return Place(kind, node)
    if node is None:
        return _place_of_deleted(alignment, old)
    _, _, block, position = alignment.old.level[old]
    if position and block[position - 1] not in alignment.later:
        return Place(kind, node)  # what is new above takes the place of something that has run
    return Place(kind, with_new_above(alignment, node, within_top=within_top))


def with_new_above(alignment: Alignment, node: ast.stmt, *, within_top: bool) -> ast.stmt:
    """Go up over the new statements right above, and out of the new blocks that they begin."""
    while True:
        parent, _, block, position = alignment.new.level[node]
        if within_top and parent is alignment.new.body:
            return node
        if position:
            outer = block[position - 1]
            if any(each in alignment.earlier for each in descendants(outer)):
                return node
        elif isinstance(parent, ast.stmt) and parent in alignment.new.level:
            outer = parent
            older = (each for each in descendants(parent) if each in alignment.earlier)
            first = next(older, node)
            if (first.lineno, first.col_offset) < (node.lineno, node.col_offset):
                return node
        else:
            return node
        node = outer


def _place_of_deleted(alignment: Alignment, old: ast.stmt) -> Place:
    """Find what follows the last statement before it that is still there."""
    level = alignment.old.level[old]
    for previous in reversed(level.block[: level.position]):
        if node := alignment.later.get(previous):
            _, _, block, position = alignment.new.level[node]
            if position + 1 == len(block):
                return Place("past", node)
            return Place("begin", block[position + 1])
    arms = [alignment.new.top]
    if level.parent is not alignment.old.body:
        parent = alignment.later.get(level.parent)  # type: ignore[call-overload]
        arms = [block for field, block in blocks(parent) if field == level.field]
    block = arms[level.arm] if level.arm < len(arms) else []
    if not block:
        raise NoPlace(_BLOCKS_CHANGED)
    return Place("begin", block[0])


def is_stacked(level: Level) -> bool:
    """Tell whether a frame in this block has something on the stack, or is being repeated."""
    if isinstance(level.parent, Loop):
        return level.field == "body"
    return isinstance(level.parent, _WITH) or level.field in ("handlers", "finalbody")


def _takes_value_alike(old: ast.stmt, new: ast.stmt) -> bool:
    """Tell whether the new statement can finish what the old one has computed."""
    old, new = without_hint(old), without_hint(new)
    if _targets(old) == _targets(new):
        return kind_of(old) is kind_of(new)
    is_call = isinstance(getattr(new, "value", None), ast.Call | ast.Await)
    return is_call and _is_plain_store(old) and _is_plain_store(new) and _has_same_value(old, new)


def _targets(node: ast.stmt) -> Hashable:
    return fingerprints.fingerprint([getattr(node, name, None) for name in ("targets", "target")])


def _is_plain_store(node: ast.stmt) -> bool:
    match node:
        case ast.Expr() | ast.Assign([ast.Name()]):
            return True
    return False


def _has_same_value(old: ast.stmt, new: ast.stmt) -> bool:
    before, after = ([getattr(n, "op", None), getattr(n, "value", None)] for n in (old, new))
    return fingerprints.as_statement(before) == fingerprints.as_statement(after)


def _follow(
    statements: Statements, block: list[ast.stmt], assigned: set[str], early: set[str]
) -> set[str] | None:
    """Collect in `early` what may be read unassigned. Return what is assigned; None after a jump.

    Only an `if` counts as doubtful. To doubt every inner loop and `try` would stop most switches.
    """
    assigned = set(assigned)
    under: dict[Hashable, set[str]] = {}  # what is assigned whenever a condition holds
    for node in block:
        uses = statements.uses(node)
        if not is_compound(node):
            early |= uses.read_names - assigned
            assigned |= uses.binds
            if isinstance(node, ast.Break | ast.Continue | ast.Return | ast.Raise):
                return None
            continue
        assigned |= uses.binds | {clause.name for clause in getattr(node, "handlers", ())}
        early |= uses.read_names - assigned
        if isinstance(node, ast.If):
            test = fingerprints.fingerprint(node.test)
            body = _follow(statements, node.body, assigned | under.get(test, set()), early)
            orelse = _follow(statements, node.orelse, assigned, early)
            under[test] = body or set()
            ends = [end for end in (body, orelse) if end is not None]
            assigned = set.intersection(*ends) if ends else assigned
        else:
            for _, inner in blocks(node):
                assigned = _follow(statements, inner, assigned, early) or assigned
    return assigned


def _pruned(block: list[ast.stmt], chosen: Collection[ast.stmt]) -> list[ast.stmt]:
    kept: list[ast.stmt] = []
    for node in block:
        if isinstance(node, ast.If) and any(each in chosen for each in descendants(node)):
            # Its other statements may be old ones, which must not run again.
            node = copy.copy(node)
            node.body = _pruned(node.body, chosen) or [ast.copy_location(ast.Pass(), node)]
            node.orelse = _pruned(node.orelse, chosen)
            kept.append(node)
        elif node in chosen:
            kept.append(node)
    return kept
