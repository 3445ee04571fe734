"""Holds back the work that a process hands to its workers until they have a batch too."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from rewire._integrations.handover import handover
from rewire._model.notes import EDIT_THE_STATEMENT, Code

if TYPE_CHECKING:
    from rewire._model.events import Note, Reload, Statement
    from rewire._session.statement_timer import StatementTimer


class HandingOver:
    """Takes part in one batch, to begin the handover just before the switch."""

    adapters = ()

    def __init__(self, timer: StatementTimer, is_reloading: Callable[[], bool]) -> None:
        self._timer = timer
        self._is_reloading = is_reloading
        self._early_statements: dict[Statement, None] = {}
        handover.claim_for_the_reload = self._claim

    def _claim(self) -> bool:
        if not self._is_reloading():
            return False
        if statement := self._timer.running:
            self._early_statements[statement] = None
        return True

    def join(self, batch: object) -> None:
        """Do nothing, since the batch's own statements may need the workers."""

    def begin(self, batch: object) -> None:
        """Do nothing, for the same reason."""

    def finish(self, batch: object) -> None:
        handover.begin()

    def notes_on_early_work(self) -> list[Note]:
        """Name the statements that have given work to workers which still had the old code."""
        reason = "stale: it ran before the workers had this save, so they used the old code"
        return [
            Code.STALE_RESULT.note(each.text, each.file, each.line, reason, EDIT_THE_STATEMENT)
            for each in self._early_statements
        ]


def changes_a_module(outcome: Reload) -> bool:
    """Tell whether it changes more than the script, whose functions travel to workers by value."""
    return any(change.module not in ("__main__", "__mp_main__") for change in outcome.changes)
