"""What the parts of one run over a body share."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

from rewire._apply.classes.adapters import Adapters
from rewire._apply.classes.moves import ClassMoves
from rewire._apply.derived.baselines import Baselines
from rewire._apply.functions.scope import Scope
from rewire._apply.journal.values import View
from rewire._apply.statements.body_record import BodyRecord
from rewire._diff.dependencies import DependencyGraph
from rewire._diff.names import Path, dotted
from rewire._diff.plan import Kind, step_changes
from rewire._diff.source import ScopeNode
from rewire._diff.steps import BodyPlan, Step
from rewire._model.notes import EDIT_THE_STATEMENT, Code

_SETTLED_BY_A_MERGE = (Code.STALE_VALUE, Code.STALE_DECORATOR, Code.LEFTOVER_REGISTRATION)


@dataclass
class Limits:
    """The statements of a running module that no reload may run."""

    is_frozen: Callable[[Step], bool] = lambda step: False
    # Why an edit of a frozen statement has no effect; None if the running frame will pick it up.
    excuse: Callable[[Step], str | None] = lambda step: None
    running: Step | None = None


class Imports(Protocol):
    """Brings the batch's other modules up to date before they are imported from."""

    @property
    def has_waiting(self) -> bool: ...

    def settle(self, names: Iterable[str]) -> None: ...


@dataclass(frozen=True)
class ClassServices:
    """What the class statements of all modules in a batch share."""

    adapters: Adapters
    moves: ClassMoves
    baselines: Baselines


@dataclass
class ModuleContext:
    """One run over a module, classes included."""

    view: View
    imports: Imports
    classes: ClassServices
    edit_class: Callable[[Context, Step], bool]  # False if there is no live class to edit
    graph: DependencyGraph
    baselines: Baselines
    executed: set[ast.stmt]
    updated_in_place: set[str] = field(default_factory=set)


class Context:
    """The state of one walk over the body of a module or class."""

    def __init__(
        self,
        module: ModuleContext,
        scope: Scope,
        plan: BodyPlan,
        descriptor: str | None,
        outer: Context | None = None,
        limits: Limits | None = None,
    ) -> None:
        self.module = module
        self.scope = scope
        self.plan = plan
        self.outer = outer
        self.limits = limits or Limits()
        self.swap = scope.swap
        self.transaction = scope.transaction
        self.record = BodyRecord(scope.swap, plan, descriptor)
        scope.is_unbound_at = self._is_unbound_at
        self.dirty: set[str] = set()  # names that mean something else than when the body ran
        self.rebuilt: set[str] = set()  # names whose object is new, and has to be filled again
        self.replaced_parts: set[str] = set()  # the same for items and attributes, as source text
        self.undone: set[Path] = set()  # what deleted statements had stored into classes
        self.undone_statements: set[ast.stmt] = set()  # old ones that have left nothing behind
        # By the index of a deleted statement: the containers and positions of its entries.
        self.vacant_places: dict[int, list[tuple[object, int]]] = {}
        self.refilled: set[str] = set()  # names whose object an edited statement has called on
        # Unedited statements that run again only because an adapter needs their values.
        self.repeated: set[Step] = set()
        self.forced: set[Step] = set()  # these run as if they were edited
        self.is_merged = False  # whether a merge of the whole class follows the walk
        self.holders: dict[str, Step | None] = {}  # the statement whose value a name holds now
        self.outcomes: dict[Step, bool] = {}  # whether a fresh start would run a visited statement

    def _is_unbound_at(self, name: str, node: ast.stmt) -> bool:
        binders = self.plan.new_binders.get(name, ())
        if not binders:  # in a class, a slot or what a decorator added; in a module, the program's
            return self.outer is not None
        first = binders[0].node
        return (first.lineno, first.col_offset) >= (node.lineno, node.col_offset)

    @property
    def outermost(self) -> Context:
        """The context of the module's own body."""
        return self.outer.outermost if self.outer else self

    @property
    def has_news(self) -> bool:
        outer = self.outer and self.outer.has_news
        return bool(self.dirty or self.rebuilt or self.transaction.values or outer)

    def is_edited(self, step: Step) -> bool:
        return step.changed or step in self.forced

    def is_dirty(self, name: str) -> bool:
        if name in self.dirty or self.outer is None:
            return name in self.dirty
        # A class body sees the module's names, but not those of a class around it.
        return name in self.outermost.dirty

    def news(self, paths: Iterable[Path], *, items: bool = True) -> list[str]:
        """Return those of the paths whose value has changed since the body ran."""
        values, view = self.transaction.values, self.module.view
        found = set()
        for path in paths:
            if self.is_dirty(path[0]):
                found.add(path[0])
            elif values and values.reaches_news(
                self.scope.lookup(path[0]), path[1:], view, items=items
            ):
                found.add(dotted(path))
        return sorted(found)

    def stale_reads(self, step: Step) -> list[str]:
        displaced = sorted(self.plan.displaced_reads(step))
        return displaced + self.news(step.uses.reads) if self.has_news else displaced

    def is_taken(self, step: Step) -> bool:
        """Tell whether a fresh start would run it, as far as the walk has got."""
        if (outcome := self.outcomes.get(step)) is not None:
            return outcome
        parent = step.parent
        while parent and parent not in self.outcomes:
            parent = parent.parent
        return (not parent or self.outcomes[parent]) and self.record.ran(step.twin)

    def first_holder(self, name: str) -> Step | None:
        """Return the statement, in its new form, whose value the name held before the batch."""
        ran = [step for step in self.plan.old_binders.get(name, ()) if self.record.ran(step)]
        return ran[-1].twin if ran else None

    def was_bound_repeatedly(self, name: str) -> bool:
        here = len(self.plan.old_binders.get(name, ())) > 1
        return here or bool(self.outer and self.outer.was_bound_repeatedly(name))

    def report(self, step: Step, kind: Kind, names: Iterable[str] | None = None) -> None:
        """Log a change of a statement, or of some of its names."""
        if step in self.repeated:
            return
        module = self.swap.history.module.name
        listed = None if names is None else list(names)
        self.transaction.report.change(step_changes(step, kind, module, self.scope.prefix, listed))

    def note(
        self,
        code: Code,
        step: Step,
        reason: str,
        advice: str = EDIT_THE_STATEMENT,
        *subjects: object,
    ) -> None:
        """Tell the user about a statement. `subjects` are live objects that it is about too."""
        if self.is_merged and code in _SETTLED_BY_A_MERGE:
            return
        node = step.node
        named = isinstance(node, ScopeNode | ast.Assign | ast.AnnAssign) and step.binds
        names = (self.scope.prefix + name for name in sorted(step.binds))
        name = ", ".join(names) if named else step.source.headline(node)
        self.transaction.report.note(
            code.note(name, step.source.filename, node.lineno, reason, advice), step, *subjects
        )
