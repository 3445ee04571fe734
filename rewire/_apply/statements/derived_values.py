"""Brings the value of an unedited statement up to date, by a merge with a new trial."""

from collections.abc import Sequence
from typing import Any

from rewire._apply.derived.baselines import Baseline
from rewire._apply.derived.comparison import merge_for, real_conflicts
from rewire._apply.derived.merge import KEEP, Merge
from rewire._apply.derived.registrations import Registrations
from rewire._apply.derived.trial import Place, Trial, run_trial
from rewire._apply.journal.values import ANY_ITEM
from rewire._apply.statements.bindings import Bindings
from rewire._apply.statements.context import Context
from rewire._diff import groups
from rewire._diff.steps import Step
from rewire._model import raw
from rewire._model.notes import Code, listed

_MOST_PARTS_NAMED = 3


def try_again(context: Context, steps: Sequence[Step], live: Sequence[object] = ()) -> Trial:
    """Run statements of the new source on the side, with the new code."""
    scope = context.scope
    place = Place(context.swap.build, *scope.class_body(), context.transaction.signatures)
    context.transaction.user_code.show_new_code()
    with context.record.recording_a_trial(steps):
        return run_trial(place, [step.node for step in steps], live)


def count_as_followed(context: Context, steps: Sequence[Step], trial: Trial) -> None:
    """Keep the diagnosis from naming the statements, and be ready for another run of the module."""
    nodes = [step.node for step in steps]
    context.module.executed.update(nodes)
    context.module.baselines.add(Baseline(nodes, trial))


def perform(context: Context, merge: Merge) -> bool:
    """Make the stores of a merge, and tell whether there were any."""
    has_changed = merge.perform(context.transaction.journal)
    context.transaction.edits.merged.update(merge.up_to_date())
    return has_changed


def announce(context: Context, merge: Merge, name: str) -> None:
    """Let what was derived from an object follow the changes that a merge has made in it."""
    values, scope, run = context.transaction.values, context.scope, context.module.view.run
    for holder, field, old in merge.old_fields:
        values.remember(holder, field, old)
    for holder, key in merge.changed:
        values.mark(holder, ANY_ITEM if key is None else key, run)
    values.mark(scope.get(name), ANY_ITEM, run)
    values.published.append((scope.namespace, name))
    if not context.outer:
        values.remember(scope.namespace, name, scope.get(name))
        context.module.updated_in_place.add(name)


def _assigned_by(group: Sequence[Step]) -> list[str]:
    assignments = filter(groups.is_simple_assignment, group)
    return list(dict.fromkeys(name for step in assignments for name in sorted(step.binds)))


class DerivedValues:
    """Follows the assignments that have a baseline, with the statements that fill their objects."""

    def __init__(self, context: Context, bindings: Bindings) -> None:
        self._context = context
        self._bindings = bindings
        self._groups: dict[Step, list[Step]] = {}
        self._baselines: dict[Step, Baseline] = {}  # by the first statement of a group
        for baseline in context.module.baselines.with_set_up_calls():
            if any(old.node is baseline.nodes[0] for old in context.plan.old):
                self._add_group(baseline, self._set_up_names(baseline), None)

    def group_of(self, step: Step) -> list[Step]:
        """Return the statements that are followed together with this one, at the last of them."""
        context = self._context
        if groups.is_simple_assignment(step) and step not in self._groups and not step.changed:
            assert step.twin
            baseline = context.module.baselines.of(step.twin.node)
            if baseline and baseline.nodes[0] is step.twin.node and not baseline.set_up_names:
                if not context.is_edited(step):
                    self._add_group(baseline, {min(step.binds)}, step)
        return self._groups.get(step, [])

    def _set_up_names(self, baseline: Baseline) -> set[str]:
        """Return the objects that the calls had filled, and new ones that they are handed too."""
        plan, names = self._context.plan, set(baseline.set_up_names)
        for step in plan.new:
            if step.uses.handed & names:
                added = (n for n in step.uses.handed if n not in plan.old_binders)
                names |= {n for n in added if groups.is_assigned_once(plan.new_binders.get(n, []))}
        return names

    def _add_group(self, baseline: Baseline, names: set[str], first: Step | None) -> None:
        context = self._context
        block = first.parent if first else None

        def is_taken(each: Step) -> bool:
            if each.twin and each.twin.node in baseline.left_out:
                return False
            return (each.twin is None and each.parent is block) or context.is_taken(each)

        group = groups.group_of(context.plan.new, names, is_taken, with_set_up_calls=not first)
        binders = (context.plan.new_binders[name] for name in _assigned_by(group))
        if (
            group
            and (group[0] is first or not first)
            and all(step.parent is block and step not in self._groups for step in group)
            and all(groups.are_all_within(each, group) for each in binders)
            and not any(map(context.limits.is_frozen, group))
        ):
            self._groups |= dict.fromkeys(group, group)
            self._baselines[group[0]] = baseline

    def follow(self, group: list[Step]) -> bool:
        """Merge what the statements build now. False if they have to be treated one by one."""
        context, baseline, names = self._context, self._baselines[group[0]], _assigned_by(group)
        if not context.rebuilt.isdisjoint(names):
            return False
        if any(self._bindings.prepare(step, but=names) - step.binds for step in group):
            return False
        new = try_again(context, group)
        if not new.succeeded or new.has_effects_on_the_program:
            return False
        merge, results = self._plan(baseline.trial, new, names, baseline.is_untouched)

        def control() -> Merge | None:
            again = try_again(context, group)
            return self._plan(new, again, names, False)[0] if again.succeeded else None

        conflicts = real_conflicts(merge, control)
        if conflicts and merge.compiled_parts.issuperset(conflicts):
            if merge.has_stores or any(value is not KEEP for value in results.values()):
                context.forced.update(group)  # only a new object gets compiled parts that fit
                return False
            conflicts = []  # all that they were compiled from is the same
        if conflicts:
            if any(map(context.is_edited, group)) or len(group) != len(baseline.nodes):
                return False
            cause = listed(context.stale_reads(group[0]))
            reason = (
                f"{listed(conflicts[:_MOST_PARTS_NAMED])} no longer holds what this statement "
                f"built, so the value is state, and does not follow {cause or 'the edit'}"
            )
            context.note(Code.CHANGED_BY_PROGRAM, group[0], reason)
        else:
            self._apply(group, baseline, merge, results)
        count_as_followed(context, group, new)
        return True

    def _plan(
        self, base: Trial, new: Trial, names: list[str], is_untouched: bool
    ) -> tuple[Merge, dict[str, Any]]:
        scope = self._context.scope
        merge = merge_for(base, new, self._context.swap.finder.functions)
        merge.has_no_state = is_untouched
        results = {
            name: merge.value(
                base.values.get(name, raw.MISSING), new.values[name], scope.get(name), name
            )
            for name in names
        }
        Registrations(merge, [scope.get(name) for name in names]).follow(base.writes, new.writes)
        return merge, results

    def _apply(
        self, group: list[Step], baseline: Baseline, merge: Merge, results: dict[str, Any]
    ) -> None:
        context = self._context
        has_changed_in_place = perform(context, merge) and bool(merge.changed)
        last_binders = {name: step for step in group for name in step.binds}
        for step in group:
            last = (n for n, v in results.items() if last_binders[n] is step and v is not KEEP)
            own = {name: merge.adopt(results[name]) for name in last}
            if changed := self._bindings.bind(step, own):
                context.report(step, "changed" if step.twin else "added", changed)
            elif context.is_edited(step):
                context.report(step, "changed" if step.twin else "added")
        if len(group) > 1:
            context.rebuilt -= results.keys()  # they are filled already
        context.undone_statements.update(baseline.nodes)
        if has_changed_in_place:
            for name in (name for name, value in results.items() if value is KEEP):
                announce(context, merge, name)
                context.refilled.add(name)
            if not any(map(context.is_edited, group)):
                context.report(group[0], "changed")
