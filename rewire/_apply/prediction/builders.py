"""Finds the old statements that have built an object together, if a batch bears on them."""

from collections.abc import Collection, Iterator
from functools import partial
from types import SimpleNamespace

from rewire._apply.prediction.bodies import Body
from rewire._apply.prediction.own_packages import OwnPackages
from rewire._diff import groups
from rewire._diff.source import ScopeNode
from rewire._diff.steps import Step
from rewire._model import raw


def group_of(body: Body, binder: Step) -> list[Step]:
    """Return an unedited assignment with the statements that fill or rebind its object."""
    if binder not in body.reached and binder not in body.doubtful:
        is_bound_again = len(body.steps.old_binders[min(binder.binds)]) > 1
        edits = (*body.reached, *_added(body))
        if len(binder.binds) > 1 or not (is_bound_again or any(s.uses.fills for s in edits)):
            return []
    group = _group(body, {min(binder.binds)}, with_set_up_calls=False)
    if group[:1] != [binder] or not (len(group) > 1 or binder.uses.has_call):
        return []
    return group if _is_worth_a_trial(body, group) else []


def groups_with_set_up_calls(body: Body) -> Iterator[tuple[frozenset[str], list[Step]]]:
    """Yield the objects that watched functions were handed, with all that has built them.

    Only a trial tells what a call fills. A table mostly is its input, so tables come second.
    """
    if body.node:
        return
    calls = [
        step
        for step in body.steps.old
        if not (step.arms or isinstance(step.node, ScopeNode)) and step.uses.handed
        if body.has_run(step) and body.run_of(step).calls and not _is_told_to(body, step)
    ]
    seen = set()
    for with_tables in (False, True):
        may_be_set_up = partial(_may_be_set_up, body, with_tables)
        handed = (set(filter(may_be_set_up, step.uses.handed)) for step in calls)
        owners = (groups.with_owners(body.steps.old, names) for names in handed if names)
        for names in _joined([set(filter(may_be_set_up, each)) for each in owners]):
            if names not in seen:
                seen.add(names)
                group = _group(body, names, with_set_up_calls=True)
                if group and groups.is_simple_assignment(group[0]):
                    if _is_worth_a_trial(body, group) and not any(s.parent for s in group):
                        yield names, group


def _is_told_to(body: Body, step: Step) -> bool:
    """Tell whether it calls a method, which fills its own object and not its arguments."""
    return any(not raw.is_module(body.lookup(name)) for name in step.uses.filled_names)


def _may_be_set_up(body: Body, with_tables: bool, name: str) -> bool:
    binders, value = body.steps.old_binders.get(name, []), body.get(name)
    if not groups.is_assigned_once(binders):
        return False
    if raw.is_plain(value) or raw.is_module(value) or raw.is_a(value, type):
        return False
    if body.module.name == "__main__":  # `play(game)` is the script's work, and leaves state
        is_own = raw.class_dict(type(value)).get("__module__") in OwnPackages()
        return not (is_own or raw.is_container(value) or raw.is_a(value, SimpleNamespace))
    return value is not raw.MISSING and (with_tables or not raw.is_container(value))


def _joined(sets: list[set[str]]) -> list[frozenset[str]]:
    """Unite the sets that overlap."""
    found: list[frozenset[str]] = []
    for names in sets:
        united = frozenset(names).union(*(each for each in found if each & names))
        found = [*(each for each in found if not each & names), united]
    return found


def _group(body: Body, names: Collection[str], *, with_set_up_calls: bool) -> list[Step]:
    def is_taken(step: Step) -> bool:
        return body.has_run(step) and step.node not in body.work_of_a_script

    return groups.group_of(body.steps.old, names, is_taken, with_set_up_calls=with_set_up_calls)


def _added(body: Body) -> list[Step]:
    return [step for step in body.steps.new if not step.twin]


def _is_worth_a_trial(body: Body, group: list[Step]) -> bool:
    names = {name for step in group for name in step.binds}
    is_extended = any((s.uses.filled_names | s.binds) & names for s in _added(body))
    if not (is_extended or any(s in body.reached or s in body.doubtful for s in group)):
        return False
    assigned = {name for step in group if groups.is_simple_assignment(step) for name in step.binds}
    return all(groups.are_all_within(body.steps.old_binders[name], group) for name in assigned)
