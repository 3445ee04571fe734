"""Sets up the merge of two trials into what the program holds."""

from collections.abc import Callable, Mapping, Sequence
from types import FunctionType

from rewire._apply.derived.adoption import Adoption
from rewire._apply.derived.likeness import Likeness
from rewire._apply.derived.merge import Merge
from rewire._apply.derived.registrations import counted_numbers
from rewire._apply.derived.trial import Trial
from rewire._bytecode import shapes


def merge_for(
    base: Trial, new: Trial | None, functions: Mapping[str, Sequence[FunctionType]]
) -> Merge:
    """Start a merge. `functions` are the module's live ones, by descriptor."""

    def live_function(made: FunctionType) -> FunctionType | None:
        label = shapes.label(made.__code__)
        known = functions.get(label[1], ()) if label else ()
        return next((each for each in known if each.__globals__ is made.__globals__), None)

    likeness = Likeness(counted_numbers(base.writes))
    for draft, cls in [*base.drafts, *(new.drafts if new else ())]:
        likeness.identify(draft, cls)
    adoption = Adoption(likeness, (new or base).is_old, live_function)
    return Merge(likeness, adoption)


def real_conflicts(merge: Merge, merge_of_two_new_runs: Callable[[], Merge | None]) -> list[str]:
    """Leave out the parts that differ in every run, as the time does. No edit has changed them."""
    if any(merge.conflicts.values()) and (control := merge_of_two_new_runs()):
        return [path for path in merge.conflicts if not control.conflicts.get(path)]
    return list(merge.conflicts)
