"""Finds the statements that build an object together, as those of an argument parser do."""

import ast
from collections.abc import Callable, Sequence

from rewire._diff.source import ScopeNode
from rewire._diff.steps import Step


def is_simple_assignment(step: Step) -> bool:
    """Tell whether it only binds names to a value."""
    is_assignment = isinstance(step.node, ast.Assign | ast.AnnAssign)
    return is_assignment and bool(step.binds) and not step.uses.stores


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


def group_of(steps: Sequence[Step], name: str, is_taken: Callable[[Step], bool]) -> list[Step]:
    """Return the statements that make and fill an object, and the parts that it hands out."""
    usable = [s for s in steps if not (s.arms or isinstance(s.node, ScopeNode)) and is_taken(s)]
    filled = with_owners(usable, {each for step in usable for each in step.uses.filled_names})
    names, group = {name}, []
    for step in usable:
        if is_simple_assignment(step) and step.binds & filled and _asked(step) & names:
            names |= step.binds
        if names & (step.binds | step.uses.filled_names):
            group.append(step)
    return group
