"""The record of one module or class body, across a batch: read for old steps, written for new."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from rewire._apply.functions.swap import CodeSwap
from rewire._diff.runs import Run, Runs
from rewire._diff.steps import BodyPlan, Step


class BodyRecord:
    """Tells which old statements ran, and collects the runs of the new source."""

    def __init__(self, swap: CodeSwap, plan: BodyPlan, descriptor: str | None) -> None:
        """Read the body's runs. A class in a function has no `descriptor`, and no record."""
        self._swap = swap
        self._plan = plan
        self._descriptor = descriptor
        self._record = swap.history.record
        self._old: Runs = dict(self._record.bodies.get(descriptor or "", {}))
        self._new: dict[Step, Run] = {}
        self._arms: dict[Step, frozenset[int]] = {}

    def ran(self, old: Step | None) -> bool:
        return old is not None and (old.parent is None or old.index in self._old)

    def run_of(self, old: Step | None) -> Run | None:
        return self._old.get(old.index) if old else None

    def calls_of_new(self, step: Step) -> frozenset[int]:
        return self._new[step].calls

    def arms(self, old: Step) -> frozenset[int] | None:
        """Return the blocks that ran to their end, or None if that is not known."""
        run = self.run_of(old)
        return run.arms if run else None

    def assume_arms(self, old: Step, arms: frozenset[int]) -> None:
        """Go on as if these blocks of an unrecorded statement had run."""
        unknown = Run(misses_calls=True)
        self._old[old.index] = replace(self.run_of(old) or unknown, arms=arms)
        self._old |= {step.index: unknown for arm in arms for step in old.arms[arm]}

    def set_arms(self, step: Step, arms: frozenset[int]) -> None:
        """Say which blocks of a new statement run."""
        self._arms[step] = arms

    @contextmanager
    def recording(self, step: Step) -> Iterator[None]:
        """Record a statement that runs in the block."""
        user_code = self._swap.transaction.user_code
        overhead = user_code.seconds_of_observing
        with self._record.recording(self._swap.plan.new, step) as recorded:
            yield
        seconds = recorded.run.seconds - (user_code.seconds_of_observing - overhead)
        self._new[step] = replace(recorded.run, seconds=max(seconds, 0))
        self._store(recorded.bodies)

    @contextmanager
    def recording_a_trial(self, steps: Sequence[Step]) -> Iterator[None]:
        """Add the calls in the block to those of statements. The time is no measure of theirs."""
        with self._record.recording_calls() as calls:
            yield
        for step in steps:
            run = self._new.get(step) or self.run_of(step.twin) or Run()
            self._new[step] = replace(run, calls=run.calls | calls)

    def store(self, is_taken: Callable[[Step], bool], is_frozen: Callable[[Step], bool]) -> None:
        """Make the runs of the new source the module's record, once the walk is over."""
        runs = {}
        for step in self._plan.new:
            run = self._new.get(step) or self.run_of(step.twin)
            if not is_frozen(step):
                if not is_taken(step):
                    continue
                if run is None and (step.parent or step in self._arms):
                    run = Run()
            if run:
                runs[step.index] = (
                    replace(run, arms=self._arms[step]) if step in self._arms else run
                )
        if self._descriptor:
            self._store({self._descriptor: runs})

    def _store(self, bodies: dict[str, Runs]) -> None:
        if bodies:
            journal = self._swap.transaction.journal
            journal.set_attribute(self._record, "bodies", self._record.bodies | bodies)
