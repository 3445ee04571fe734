"""What a plugin is written against. All of it is public, and so can never change."""

from __future__ import annotations

from rewire._model.errors import Refusal

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import CodeType, FunctionType
    from typing import NoReturn

    from rewire._apply.batch import BatchUpdate
    from rewire._model.events import Reload


class Plugin:
    """Subclass it and override what you need. rewire makes one instance, with no arguments."""

    __module__ = "rewire"

    def keep_plain(self, code: CodeType) -> bool:
        """Whether a function is to keep the compiler's own instructions, with no prologue."""
        return False

    def begin(self, edit: Edit) -> None:
        """A batch has compiled, and none of its statements has run."""

    def finish(self, edit: Edit) -> None:
        """The batch's statements have run. Other threads still call the old code."""

    def hear(self, reload: Reload) -> None:
        """A batch has landed, or was refused: see `reload.failure`."""

    def close(self) -> None:
        """rewire is stopped, or the program ends."""


class Edit:
    """A batch that is being applied. It is of use only inside the hook that is given it."""

    __module__ = "rewire"

    def __init__(self, batch: BatchUpdate, guarded: Callable[..., object]) -> None:
        self._batch = batch
        self._transaction = batch.transaction
        self._guarded = guarded

    @property
    def changed(self) -> tuple[FunctionType, ...]:
        """The live functions and methods whose code or signature changes."""
        return self._functions("changed")

    @property
    def removed(self) -> tuple[FunctionType, ...]:
        """Those whose definition is gone."""
        return self._functions("removed")

    @property
    def classes(self) -> tuple[type, ...]:
        """The classes whose attributes or bases have changed. It is empty in `begin`."""
        return tuple({id(cls): cls for cls in self._transaction.edits.classes}.values())

    def store(self, target: object, name: str, value: object) -> None:
        """Set a plain attribute at the very moment at which the code switches."""
        self._transaction.journal.at_commit(setattr, target, name, value)

    def on_commit(self, callback: Callable[..., object], *args: object) -> None:
        """Call back right after the switch."""
        self._transaction.journal.after_commit(self._guarded, callback, *args)

    def on_rollback(self, callback: Callable[..., object], *args: object) -> None:
        """Call back if the batch does not land, or if this hook goes on to raise."""
        self._transaction.journal.on_rollback(self._guarded, callback, *args)

    def redecorate(self, function: FunctionType) -> None:
        """In `begin`: have the decorators of a changed function applied to it again."""
        for update in self._batch.updates.values():
            wanted = update.swap.to_redecorate
            if update.history.namespace is function.__globals__ and function not in wanted:
                wanted.add(function)
                self._transaction.journal.on_rollback(wanted.discard, function)

    def note(self, function: FunctionType, reason: str, advice: str) -> None:
        """Say in the log that something about a function was not applied, and what to do."""
        from rewire._model.notes import Code

        code = function.__code__
        note = Code.PLUGIN.note(
            code.co_qualname, code.co_filename, code.co_firstlineno, reason, advice
        )
        self._transaction.report.note(note)

    def settle(self, subject: FunctionType | type) -> None:
        """In `finish`: withdraw rewire's own notes that a function or class was left stale."""
        self._transaction.report.withdraw_notes(subject)

    def refuse(self, reason: str, advice: str = "restart the program to apply it") -> NoReturn:
        """Keep the whole batch from landing, as an edit that is impossible in place."""
        raise Refusal(reason, advice)

    def _functions(self, kind: str) -> tuple[FunctionType, ...]:
        edits = (each for each in self._transaction.edits.functions if each.kind == kind)
        return tuple(function for each in edits for function in each.objects)
