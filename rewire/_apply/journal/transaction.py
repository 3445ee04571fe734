"""One batch in the making: its journal, its commit, and what it has to tell."""

from __future__ import annotations

import ast
import gc
import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from types import CodeType, FunctionType
from typing import Any, Literal

from rewire._apply.journal.values import Values
from rewire._diff import renames
from rewire._model import raw
from rewire._model.errors import Refusal
from rewire._model.events import Change, Note, Statement
from rewire._runtime.atomic import Call, perform
from rewire._runtime.members import Stage
from rewire._runtime.old_calls import clone


class Raised(BaseException):
    """The user's code raised `error`. Anything else that a reload raises is ours."""

    def __init__(self, error: BaseException, statement: Statement) -> None:
        self.error = error
        self.statement = statement
        self.advice = ""  # if there is more to say than to fix it


@dataclass
class FunctionEdit:
    """What a batch does to one function."""

    kind: Literal["added", "changed", "removed"]
    module: str
    qualname: str
    objects: Sequence[FunctionType]  # those that were known before the batch
    wrappers: Sequence[object]  # what holds them: decorators' results, properties, caches
    signature: bool = False  # whether its parameters, defaults or annotations changed


@dataclass(frozen=True)
class Gate:
    """A function holds a relay until the commit, so that other threads keep its old signature."""

    old: FunctionType
    code: CodeType  # what it gets at the commit


class Participant:
    """Takes part in a reload, for whatever has derived something from the old code.

    Each method may use the transaction, and may raise Refusal to keep the batch from landing.
    """

    kinds: Sequence[Any] = ()  # its adapters for classes: see `classes.kinds.base.Kind`

    def begin(self, transaction: Transaction) -> None:
        """Before any statement runs. `transaction.functions` is filled in."""

    def undecorate(self, transaction: Transaction, function: FunctionType) -> None:
        """The function is deleted, or its decorators are about to be applied again."""

    def finish(self, transaction: Transaction) -> None:
        """The statements have run, and the commit comes next."""


@dataclass(eq=False)
class Transaction:
    relink: bool = True
    participants: Sequence[Participant] = ()
    on_statement: Callable[[Statement | None], None] | None = None
    stage: Stage = field(default_factory=Stage)
    values: Values = field(default_factory=Values)
    changes: list[Change] = field(default_factory=list)
    functions: list[FunctionEdit] = field(default_factory=list)
    classes: list[type] = field(default_factory=list)  # whose shape changed
    namespaces: list[dict[str, Any]] = field(default_factory=list)  # of the modules visited
    updates: list[Any] = field(default_factory=list)  # the ModuleUpdate of each of them
    # Functions whose decorators a participant wants applied again, though they are not edited.
    to_redecorate: set[FunctionType] = field(default_factory=set)
    # Each tells the notes that a participant has made untrue, even those that are still to come.
    untrue: list[Callable[[Note], bool]] = field(default_factory=list)
    ran: list[Statement] = field(default_factory=list)
    executed: dict[int, set[ast.stmt]] = field(default_factory=dict)  # by the namespace's id
    spared: set[tuple[int, str]] = field(default_factory=set)  # removed, but old calls need them
    place: Statement | None = None  # what is being worked on, for a refusal to point at
    # Run once, before the first of the user's code, which must see the new functions.
    before_user_code: list[Callable[[], None]] = field(default_factory=list)
    last_steps: list[Callable[[], None]] = field(default_factory=list)  # after all statements
    # Told what a statement has just bound, before anything is derived from that.
    after_binding: list[Callable[[list[object]], None]] = field(default_factory=list)
    gates: dict[FunctionType, Gate] = field(default_factory=dict)
    _notes: list[tuple[Note, object]] = field(default_factory=list)
    _journal: list[Call] = field(default_factory=list)
    _stores: list[Call] = field(default_factory=list)
    _afterwards: list[Call] = field(default_factory=list)
    _cleanups: list[Call] = field(default_factory=list)

    def on_rollback(self, function: Callable[..., object], *args: object) -> None:
        self._journal.append((function, *args))

    def at_commit(self, function: Callable[..., object], *args: object) -> None:
        """Part of the switch itself. As long as all such calls are of C code, it is atomic."""
        self._stores.append((function, *args))

    def after_commit(self, function: Callable[..., object], *args: object) -> None:
        self._afterwards.append((function, *args))

    def finally_(self, function: Callable[..., object], *args: object) -> None:
        self._cleanups.append((function, *args))

    def protect_item(self, mapping: dict[Any, Any], key: object) -> None:
        """Have a rollback put the item back as it is now."""
        if key in mapping:
            self.on_rollback(mapping.__setitem__, key, mapping[key])
        else:
            self.on_rollback(mapping.pop, key, None)

    def protect_contents(self, container: Any) -> None:
        """The same for all of a dict, set or list."""
        refill = container.extend if isinstance(container, list) else container.update
        self.on_rollback(refill, container.copy())
        self.on_rollback(container.clear)

    def set_attribute(self, target: object, name: str, value: object) -> None:
        """For attributes that exist and that run no code of the user's, as a function's do."""
        old = getattr(target, name)
        setattr(target, name, value)
        self.on_rollback(setattr, target, name, old)

    def set_class_attribute(self, cls: type, name: str, value: object) -> None:
        """Past any `__setattr__` of a metaclass. MISSING deletes the attribute."""
        if value is not raw.class_dict(cls).get(name, raw.MISSING):
            self.protect_class_attribute(cls, name)
            _store_in_class(cls, name, value)

    def protect_class_attribute(self, cls: type, name: str) -> None:
        self.on_rollback(_store_in_class, cls, name, raw.class_dict(cls).get(name, raw.MISSING))

    def change(self, changes: Iterable[Change]) -> None:
        self.changes += changes

    def note(self, note: Note, subject: object = None) -> None:
        self._notes.append((note, subject))

    def withdraw_notes(self, subject: object) -> None:
        """For a participant that has dealt with what the notes about a function or class say."""
        self._notes = [pair for pair in self._notes if pair[1] is not subject]

    @property
    def notes(self) -> tuple[Note, ...]:
        notes = dict.fromkeys(note for note, _ in self._notes)
        return tuple(note for note in notes if not any(test(note) for test in self.untrue))

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """If the block raises, take back what it did and what it left for the commit."""
        start = len(self._journal)
        plans: list[list[Any]] = [self._stores, self._afterwards, self.untrue]
        lengths, notes, wishes = list(map(len, plans)), self._notes[:], set(self.to_redecorate)
        try:
            yield
        except BaseException:
            perform(self._journal[start:][::-1])
            del self._journal[start:]
            for plan, length in zip(plans, lengths, strict=True):
                del plan[length:]
            self._notes, self.to_redecorate = notes, wishes
            raise

    def is_renamed(self, old: str, new: str) -> bool:
        """Whether the batch's files use a word in the place of another."""
        plans = [update.plan for update in self.updates]
        texts = "".join(plan.old.text for plan in plans), "".join(plan.new.text for plan in plans)
        return renames.is_renamed(*texts, old, new)

    @cached_property
    def heap(self) -> list[Any]:
        """Every object that the collector tracks. The last resort, taken once in a batch."""
        return gc.get_objects()

    def show_new_code(self) -> None:
        """From here on this thread calls the new code, while the others go on with the old."""
        while self.before_user_code:
            self.before_user_code.pop(0)()

    @contextmanager
    def running(self, statement: Statement, *, has_effects: bool = True) -> Iterator[None]:
        """Around the user's code."""
        self.show_new_code()
        self.place = statement
        if self.on_statement:
            self.on_statement(statement)
        try:
            yield
        except (Raised, Refusal):
            raise
        except BaseException as error:
            raise Raised(error, statement) from None
        else:
            if has_effects and statement not in self.ran[-1:]:
                self.ran.append(statement)
        finally:
            if self.on_statement:
                self.on_statement(None)

    @contextmanager
    def signatures_shown(self) -> Iterator[None]:
        """Let `inspect` see new signatures, while other threads can still call with the old."""
        shown = [function for function in self.gates if "__signature__" not in vars(function)]
        for function in shown:
            with suppress(NameError):  # from 3.14, of an annotation that names what is to come
                twin = clone(function, self.gates[function].code)
                twin.__annotations__ = function.__annotations__
                vars(function)["__signature__"] = inspect.signature(twin)
        try:
            yield
        finally:
            for function in shown:
                vars(function).pop("__signature__", None)

    @contextmanager
    def gates_open(self, names: Iterable[object]) -> Iterator[None]:
        """For code that is handed these functions, and may read or copy anything of theirs."""
        wanted = set(names) if self.gates else ()
        opened = [function for function in self.gates if function.__code__.co_name in wanted]
        closing = [(setattr, function, "__code__", function.__code__) for function in opened]
        perform((setattr, function, "__code__", self.gates[function].code) for function in opened)
        try:
            yield
        finally:
            perform(closing)

    def commit(self) -> list[Exception]:
        """Return what went wrong in the calls that were left for it. They are all made."""
        errors = perform([(setattr, self.stage, "committed", True), *self._stores])
        return errors + self._end(self._afterwards)

    def rollback(self) -> list[Exception]:
        return perform(self._journal[::-1]) + self._end([])

    def _end(self, calls: list[Call]) -> list[Exception]:
        self.stage.over.set()
        errors = perform([*self._cleanups[::-1], *calls])
        # The journal holds all that the batch replaced, and the heap holds everything.
        for held in (self._journal, self._stores, self._afterwards, self._cleanups, self.gates):
            held.clear()
        self.__dict__.pop("heap", None)
        self.values = Values()
        self.updates = []
        return errors


def _store_in_class(cls: type, name: str, value: object) -> None:
    if value is not raw.MISSING:
        type.__setattr__(cls, name, value)
    elif name in raw.class_dict(cls):
        type.__delattr__(cls, name)
