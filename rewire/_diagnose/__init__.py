"""Finds what a batch that has landed left stale. It changes nothing."""

from collections.abc import Iterator

from rewire._diagnose import (
    copied_registries,
    function_state,
    lasting,
    old_frames,
    old_locals,
    partials,
    stale_results,
)
from rewire._model.events import Note
from rewire._runtime.applied import AppliedBatch


def diagnose(batch: AppliedBatch, *, may_restart: bool = False) -> Iterator[Note]:
    """Yield a note for each thing that still shows the old source."""
    patience = lasting.SHORT_REQUEST if may_restart else lasting.SHORT_CALL
    for module in batch.modules:
        yield from old_frames.threads_inside_old_objects(module)
        yield from old_locals.calls_with_old_values(module, patience)
        if module.plan.members:
            yield from old_frames.calls_in_old_code(module, patience)
            yield from old_frames.calls_older_than_the_adoption(module)
            yield from function_state.globals_computed_once(module)
            yield from function_state.tables_of_results(module)
            yield from function_state.old_code_held_by_decorators(module)
            yield from partials.partials_that_no_longer_fit(module)
            yield from copied_registries.copied_registries(module)
    yield from stale_results.StaleResults(batch).notes()
