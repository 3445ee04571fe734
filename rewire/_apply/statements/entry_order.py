"""Gives what a statement adds to a registry the place that it would have on a fresh start."""

from collections.abc import Iterable

from rewire._apply.derived.registrations import move_last_entries
from rewire._apply.derived.trial import refers_to
from rewire._apply.journal.writes import Write, contents
from rewire._apply.statements.context import Context
from rewire._diff.source import ScopeNode
from rewire._diff.steps import Step
from rewire._model import raw


def place_new_entries(
    context: Context, step: Step, writes: Iterable[Write], but: Iterable[object]
) -> None:
    """Move appended entries to before those of the definitions below, except in some containers."""
    placed = set(map(id, but))
    writes = [w for w in writes if w.before and not w.is_attributes and id(w.holder) not in placed]
    if not writes:
        return
    below = (s for s in context.plan.new[step.index + 1 :] if isinstance(s.node, ScopeNode))
    made = [context.scope.get(name) for s in below if s.twin for name in s.binds]
    if made := [each for each in made if each is not raw.MISSING and not raw.is_plain(each)]:
        for write in writes:
            _place(context, write, made)


def _place(context: Context, write: Write, made_below: list[object]) -> None:
    before, width = write.before, 2 if write.is_mapping else 1
    if list(map(id, contents(write.holder)[: len(before)])) != list(map(id, before)):
        return
    for at in range(0, len(before), width):
        if any(refers_to(part, made_below, 2) for part in before[at : at + width]):
            journal = context.transaction.journal
            move_last_entries(journal, write.holder, len(before) // width, at // width)
            return
