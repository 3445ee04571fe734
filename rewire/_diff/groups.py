"""Finds the statements that build an object together, as those of an argument parser do."""

import ast
from collections.abc import Callable, Collection, Sequence

from rewire._diff.source import ScopeNode
from rewire._diff.steps import Step


def is_simple_assignment(step: Step) -> bool:
    """Tell whether it only binds names to a value."""
    is_assignment = isinstance(step.node, ast.Assign | ast.AnnAssign)
    return is_assignment and bool(step.binds) and not step.uses.stores


def is_assigned_once(binders: Sequence[Step]) -> bool:
    """Tell whether one simple assignment is all that binds a name."""
    return len(binders) == 1 and is_simple_assignment(binders[0])


def _asked(step: Step) -> set[str]:
    """Return the names on whose objects it calls a method."""
    return {path[0] for path in step.uses.calls if len(path) > 1}


def with_owners(steps: Sequence[Step], filled: set[str]) -> set[str]:
    """Add the objects that have handed out filled ones, and so have changed with them."""
    found = set(filled)
    for step in reversed(steps):
        if step.binds & found and is_simple_assignment(step):
            found |= _asked(step)
    return found


def hands_out_a_filled_part(steps: Sequence[Step], step: Step, owners: set[str]) -> bool:
    """Tell whether it is like `group = parser.add_group()`, with `group.add(...)` below it."""
    if not (owners and is_simple_assignment(step) and _asked(step) & owners):
        return False
    filled = {name for later in steps[step.index + 1 :] for name in later.uses.filled_names}
    return not step.binds.isdisjoint(with_owners(steps[step.index + 1 :], filled))


def are_all_within(binders: Sequence[Step], group: Sequence[Step]) -> bool:
    """Tell whether only assignments of the group bind a name."""
    return all(
        step in group and (is_simple_assignment(step) or isinstance(step.node, ast.AugAssign))
        for step in binders
    )


def group_of(
    steps: Sequence[Step],
    names: Collection[str],
    is_taken: Callable[[Step], bool],
    *,
    with_set_up_calls: bool = False,
) -> list[Step]:
    """Return the statements that make and fill some objects, and the parts that those hand out.

    A set-up call is one that is handed an object, as `add_commands(parser)` is.
    """
    usable = [s for s in steps if not (s.arms or isinstance(s.node, ScopeNode)) and is_taken(s)]
    filled = with_owners(usable, {each for step in usable for each in step.uses.filled_names})
    objects, group = set(names), []
    for step in usable:
        if is_simple_assignment(step) and step.binds & filled and _asked(step) & objects:
            objects |= step.binds
        handed = step.uses.handed if with_set_up_calls else set()
        if objects & (step.binds | step.uses.filled_names | handed):
            group.append(step)
    if len(group) < 2:
        return group
    # An assignment in between has seen the objects half built, which only the group can repeat.
    for step in usable:
        if group[0].index < step.index < group[-1].index and step not in group:
            if is_simple_assignment(step) and step.uses.read_names & objects:
                objects |= step.binds
                group.insert(-1, step)
    return sorted(group, key=lambda step: step.index)
