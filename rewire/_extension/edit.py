"""Shows a plugin the batch that is being applied, and lets it take part."""

from __future__ import annotations

from rewire._model.errors import Refusal

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection, Mapping
    from contextlib import AbstractContextManager
    from types import FunctionType
    from typing import Any, Literal, NoReturn

    from rewire._apply.batch import BatchUpdate
    from rewire._diff.members import MemberDiff
    from rewire._extension.calls import Calls
    from rewire._extension.constructors import ConstructorEdit
    from rewire._extension.news import News
    from rewire._extension.statements import ModuleEdit, Statement

# Each is given the diff of a function that is in both versions.
_DIFFERS_IN: dict[str, Callable[[Any], bool]] = {
    "async": lambda diff: type(diff.old.node) is not type(diff.new.node),
    "docstring": lambda diff: diff.edited and diff.old.docstring != diff.new.docstring,
    "name": lambda diff: diff.old.definition.code.co_name != diff.new.definition.code.co_name,
}


class Edit:
    """Describes a batch that is being applied. It is valid only inside the hook that gets it.

    A batch is the files that were saved together. A function keeps its identity through edits, so
    the functions here are the very objects that a library holds.
    """

    __module__ = "rewire"

    def __init__(
        self, batch: BatchUpdate, guarded: Callable[..., object], refilled_lists: list[object]
    ) -> None:
        self._batch = batch
        self._transaction = batch.transaction
        self._guarded = guarded
        self._refilled_lists = refilled_lists
        self._news: News | None = None

    # What the batch does

    @property
    def changed(self) -> tuple[FunctionType, ...]:
        """The live functions and methods whose code or signature changes."""
        return self._functions("changed")

    @property
    def removed(self) -> tuple[FunctionType, ...]:
        """The live functions and methods whose definition is gone."""
        return self._functions("removed")

    @property
    def added(self) -> tuple[FunctionType, ...]:
        """The functions and methods that new definitions have made. It is empty in `begin`."""
        from rewire._extension.module_steps import modules_of

        return tuple(each for module in modules_of(self) for each in module.added_functions())

    def changed_in(
        self, aspect: Literal["signature", "async", "docstring", "name"]
    ) -> tuple[FunctionType, ...]:
        """Return the live functions of which one aspect changes. "async" is to or from async."""
        if aspect == "signature":
            edits = self._transaction.edits.functions
            return tuple(function for each in edits if each.signature for function in each.objects)
        differs = _DIFFERS_IN[aspect]
        return tuple(
            function
            for update in self._batch.updates.values()
            for diff in update.plan.members.values()
            if diff.old and diff.new and differs(diff)
            for function in update.swap.functions(diff)
        )

    def affects(self, function: FunctionType) -> bool:
        """Tell whether a function's definition changes or goes, even if rewire has not found it."""
        diff = self._diff_of(function)
        return bool(diff and (diff.edited or not diff.new)) or function in self.changed

    def outdates(self, calls: Calls) -> str | None:
        """Name a changed function among the calls, or a changed value that one of them reads.

        Attributes are matched by name. It returns None if the batch does not bear on the calls.
        """
        from rewire._extension.news import News

        self._news = self._news or News(self._batch)
        return self._news.cause_in(calls)

    def constructors(
        self, base: type, *, initializers: Collection[str] = (), setters: Collection[str] = ()
    ) -> list[ConstructorEdit]:
        """In `finish`: describe the subclasses of `base` that now set up instances otherwise.

        `initializers` are the library's counterparts of `__init__`, and `setters` of `setattr`.
        """
        from rewire._extension.constructors import constructor_edits

        return list(constructor_edits(self, base, ("__init__", *initializers), setters))

    def wrappers(self, function: FunctionType) -> tuple[object, ...]:
        """Return what decorators have made of a function of the batch's modules."""
        finders = (update.swap.finder for update in self._batch.updates.values())
        return tuple(each for finder in finders for each in finder.wrappers.get(function, ()))

    @property
    def classes(self) -> tuple[type, ...]:
        """The classes whose attributes or bases have changed. It is empty in `begin`."""
        return tuple({id(cls): cls for cls in self._transaction.edits.classes}.values())

    @property
    def only_bodies(self) -> bool:
        """Whether no statement and no signature changes, and no function is removed."""
        from rewire._extension.module_steps import differences

        edits = self._transaction.edits.functions
        return not any(each.signature or each.kind == "removed" for each in edits) and not any(
            differences(update.plan.body) for update in self._batch.updates.values()
        )

    @property
    def modules(self) -> tuple[ModuleEdit, ...]:
        """The modules that are edited, or that new values have reached so far."""
        from rewire._extension.statements import ModuleEdit

        return tuple(ModuleEdit(self, module) for module in self._batch.updates)

    @property
    def other_modules(self) -> tuple[ModuleEdit, ...]:
        """All other watched modules. To read the statements of one draws it into the batch."""
        from rewire._extension.statements import ModuleEdit
        from rewire._loading import registry

        others = (each for each in registry.modules() if each not in self._batch.updates)
        return tuple(ModuleEdit(self, module) for module in others)

    def instances(self, cls: type) -> list[Any]:
        """Return the instances of a class and its subclasses, from the batch's one heap search."""
        from rewire._apply.classes.references import instances_of

        return instances_of(self._transaction, cls)

    # Changing the program

    def store(self, target: object, name: str, value: object) -> None:
        """Set a plain attribute at the very moment at which the code switches."""
        self._transaction.journal.at_commit(setattr, target, name, value)

    def update_class(self, cls: type, attributes: Mapping[str, object]) -> None:
        """Set attributes now, in one step and past the metaclass. MISSING deletes one.

        A rollback puts all attributes of the class back, whoever changes them from here on.
        """
        from rewire._apply.classes import stores

        stores.protect(self._transaction.journal, cls)
        stores.write(cls, attributes)

    def protect(self, container: list[Any] | dict[Any, Any] | set[Any]) -> None:
        """Have a rollback put back what a list, dict or set holds now."""
        self._transaction.journal.protect_contents(container)

    def on_commit(self, callback: Callable[..., object], *args: object) -> None:
        """Call back right after the switch."""
        self._transaction.journal.after_commit(self._guarded, callback, *args)

    def on_rollback(self, callback: Callable[..., object], *args: object) -> None:
        """Call back if the batch does not land, or if this hook goes on to raise."""
        self._transaction.journal.on_rollback(self._guarded, callback, *args)

    def take_over_constructors(self, base: type) -> None:
        """In `begin`: keep rewire from giving new attributes to the instances of `base`."""
        self._transaction.edits.left_to_plugins.append(base)

    def redecorate(self, function: FunctionType) -> None:
        """In `begin`: have the decorators of a changed function applied to it again."""
        for update in self._batch.updates.values():
            wanted = update.swap.to_redecorate
            if update.history.namespace is function.__globals__ and function not in wanted:
                wanted.add(function)
                self._transaction.journal.on_rollback(wanted.discard, function)

    # Telling the user

    def note(
        self,
        function: FunctionType,
        reason: str,
        advice: str,
        *,
        code: str = "plugin",
        restart_helps: bool = True,
    ) -> None:
        """Say in the log that something about a function was not applied, and what to do.

        `code` and `restart_helps` appear in the JSON log. Begin a code with the library's name.
        """
        from rewire._model.events import Note

        body = function.__code__
        place = body.co_qualname, body.co_filename, body.co_firstlineno
        self._transaction.report.note(Note(*place, reason, advice, code, "function", restart_helps))

    def settle(self, subject: FunctionType | type | Statement) -> None:
        """In `finish`: withdraw rewire's own notes that something was left stale."""
        from rewire._extension.statements import Statement

        known = subject._step if type(subject) is Statement else subject
        self._transaction.report.withdraw_notes(known)

    def blame(self, statement: Statement | None = None) -> AbstractContextManager[None]:
        """Treat an error in the block as the user's, so that it rejects the batch."""
        from rewire._model import events

        user_code = self._transaction.user_code
        first = events.Statement(next(iter(self._batch.updates)).filename, 0, "")
        place = statement._place if statement else user_code.place or first
        return user_code.running(place, has_effects=False)

    def refuse(
        self,
        reason: str,
        advice: str = "restart the program to apply it",
        *,
        at: Statement | None = None,
    ) -> NoReturn:
        """Keep the whole batch from landing, as an edit that is impossible in place.

        `at` is the statement to point at. A program that may be restarted then is.
        """
        if at:
            self._transaction.user_code.place = at._place
        raise Refusal(reason, advice)

    def doubt(self, reason: str, *, at: Statement | None = None) -> None:
        """Say that the edit may not be complete. That restarts a server, and else does nothing."""
        if self._batch.must_be_complete:
            self.refuse(reason, at=at)

    def _functions(self, kind: str) -> tuple[FunctionType, ...]:
        edits = (each for each in self._transaction.edits.functions if each.kind == kind)
        return tuple(function for each in edits for function in each.objects)

    def _diff_of(self, function: FunctionType) -> MemberDiff | None:
        from rewire._bytecode import shapes

        label = shapes.label(function.__code__)
        for update in self._batch.updates.values():
            if label and update.history.namespace is function.__globals__:
                return update.plan.members.get(label[1])
        return None
