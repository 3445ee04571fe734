"""Chooses where a paused stack goes on: the latest point that the fix can reach."""

import ast
from collections.abc import Iterator
from contextlib import suppress

from rewire._diff.source import Outline
from rewire._diff.switches import NoSwitch, Place
from rewire._rescue.calls import Call, FailedCall, Resumption
from rewire._rescue.edits import Edits
from rewire._runtime.history import History
from rewire._runtime.reach import key_of


class Choice:
    """Weighs the calls of one pause, innermost first, against the saves since it began."""

    def __init__(self, calls: list[Call], baselines: dict[History, Outline], edits: Edits) -> None:
        self._edits = edits
        self._failed: list[FailedCall | None] = []
        self._refusal = NoSwitch("no call on the stack can take the new code")
        for call in calls:
            try:
                self._failed.append(FailedCall(call, baselines.get(call.history)))
            except NoSwitch as refusal:
                self._failed.append(None)
                self._refusal = refusal
        # An edit further down in a paused function is no reason to call it again.
        self._paused = {
            key_of(each.call.frame.f_code)
            for each in self._failed
            if each and not each.is_signature_edited
        }

    def first(self) -> Resumption:
        """Choose after a save. Raise NoSwitch if there is no way to go on.

        Going back loses work. So unless that is sure to be needed, the failed statement gets
        another try first, and `second` is asked if it fails in the same way.
        """
        innermost = self._failed[0]
        if innermost is None:  # its function is gone or of another kind, so call it anew
            return self.again()
        if not self._is_fix_in(innermost):
            for resumption, is_sure in self._earlier(inputs_only=False):
                if is_sure:
                    return resumption
                break
        try:
            return self.again()
        except NoSwitch:
            if earlier := self._with_a_new_closure() or self.second():
                return earlier
            raise

    def second(self) -> Resumption | None:
        """Choose an earlier point, for a statement that has failed again."""
        innermost = self._failed[0]
        inputs_only = innermost is None or self._is_fix_in(innermost)
        return next((each for each, _ in self._earlier(inputs_only=inputs_only)), None)

    def again(self) -> Resumption:
        """Plan to try the failed statement again."""
        for failed in filter(None, self._failed):
            return _checked(failed.at(failed.place, failed.additions))
        raise self._refusal

    def next_pass(self) -> Resumption:
        """Plan to skip the rest of the innermost loop's pass."""
        for failed in filter(None, self._failed):
            if failed.is_in_a_loop():
                return _checked(failed.at_next_pass())
        raise NoSwitch("it is in no loop")

    def _with_a_new_closure(self) -> Resumption | None:
        """Plan to run the `def` of a closure that the fix has capture more, and call it anew."""
        innermost, *callers = self._failed
        if innermost is None or not innermost.captures_more:
            return None
        definition = innermost.new.body
        for failed in filter(None, callers):
            with suppress(NoSwitch):
                if isinstance(definition, ast.stmt) and definition in failed.new.level:
                    resumption = failed.at(failed.place, failed.additions | {definition})
                    return _checked(resumption) if definition in resumption.also_run else None
        return None

    def _is_fix_in(self, failed: FailedCall) -> bool:
        return failed.is_failed_statement_edited or failed.statement_uses(self._edits, self._paused)

    def _earlier(self, *, inputs_only: bool) -> Iterator[tuple[Resumption, bool]]:
        """Yield the points before the failed statement, each with whether it is sure."""
        keeps_loops = True
        for number, failed in enumerate(self._failed):
            if failed is None:
                continue
            with suppress(NoSwitch):
                if number and self._is_fix_in(failed):
                    is_sure = keeps_loops and failed.is_failed_statement_edited
                    yield _checked(failed.at(failed.place, failed.additions)), is_sure
            with suppress(NoSwitch):
                only = inputs_only or not keeps_loops
                for node, is_sure in failed.rewinds(self._edits, self._paused, inputs_only=only):
                    with suppress(NoSwitch):
                        resumption = failed.at(Place("begin", node), failed.additions)
                        yield _checked(resumption), is_sure and keeps_loops
            keeps_loops &= not failed.is_in_a_loop()


def fix_saved_before(call: Call) -> Resumption | None:
    """Plan to go on at once, if the call failed in code that a save had already changed."""
    with suppress(NoSwitch):
        failed = FailedCall(call, None)
        missed = failed.missed_inputs()
        if missed or failed.is_failed_statement_edited:
            if len(failed.new.loops_around(failed.place.node)) == len(
                failed.old.loops_around(failed.failed)
            ):
                return _checked(failed.at(failed.place, missed))
    return None


def _checked(resumption: Resumption) -> Resumption:
    """Raise NoSwitch now, and not after the error has begun to close blocks."""
    resumption.transfer()
    return resumption
