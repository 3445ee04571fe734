"""The parts that all steps of one batch share. Each step takes only the parts that it needs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import FunctionType
from typing import Literal

from rewire._apply.journal.heap import Heap
from rewire._apply.journal.journal import Journal
from rewire._apply.journal.pending_signatures import PendingSignatures
from rewire._apply.journal.report import Report
from rewire._apply.journal.user_code import UserCode
from rewire._apply.journal.values import Values
from rewire._diff.plan import Plan
from rewire._loading.registry import LoadedModule


@dataclass
class FunctionEdit:
    """What a batch does to one function."""

    kind: Literal["added", "changed", "removed"]
    objects: Sequence[FunctionType]  # those that were known before the batch
    wrappers: Sequence[object]  # what holds them: decorators' results, properties, caches
    signature: bool = False  # whether its parameters, defaults or annotations changed


@dataclass
class Edits:
    """What a batch has touched so far."""

    plans: dict[LoadedModule, Plan] = field(default_factory=dict)
    functions: list[FunctionEdit] = field(default_factory=list)
    classes: list[type] = field(default_factory=list)  # whose shape changed
    with_other_values: set[int] = field(default_factory=set)  # their ids, if not only in methods
    lingering: list[tuple[type, str, object]] = field(default_factory=list)
    """The attributes of classes that are deleted, and stay until the commit."""
    merged: dict[int, object] = field(default_factory=dict)  # objects that are up to date, by id
    carried: set[str] = field(default_factory=set)  # attributes with a new initial value
    left_to_plugins: list[type] = field(default_factory=list)
    """The bases of the classes whose old instances get their new attributes from a plugin."""


@dataclass(frozen=True)
class Transaction:
    """One batch in the making."""

    user_code: UserCode
    journal: Journal = field(default_factory=Journal)
    report: Report = field(default_factory=Report)
    values: Values = field(default_factory=Values)
    heap: Heap = field(default_factory=Heap)
    signatures: PendingSignatures = field(default_factory=PendingSignatures)
    edits: Edits = field(default_factory=Edits)

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """Take back the block's stores and notes, if it raises."""
        with self.report.savepoint(), self.journal.savepoint():
            yield
