"""Reads and runs the top-level statements of a module that is in a batch."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from types import FunctionType
from typing import Any

from rewire._apply import running
from rewire._apply.functions.finder import Finder
from rewire._apply.functions.scope import ModuleScope
from rewire._apply.update import ModuleUpdate
from rewire._diff.names import Path
from rewire._diff.source import ScopeNode, first_line, last_line, without_hint
from rewire._diff.steps import BodyPlan, Step
from rewire._extension.edit import Edit
from rewire._model import raw
from rewire._model.events import Note, Statement
from rewire._model.notes import Code
from rewire._runtime import fragments


class ModuleSteps:
    """Works on the statements of a module that was edited, or that new values have reached."""

    def __init__(self, update: ModuleUpdate) -> None:
        self.update = update
        self.transaction = update.transaction
        self.module = update.history.module
        self.namespace = update.history.namespace
        self.plan = update.plan

    @property
    def body(self) -> BodyPlan:
        return self.plan.body

    def value_of(self, path: Path) -> Any:
        return raw.resolve(self.namespace.get(path[0], raw.MISSING), path[1:])

    def original(self, name: str) -> Any:
        current = self.namespace.get(name, raw.MISSING)
        return self.transaction.values.original(self.namespace, name, current)

    def rebound(self) -> Iterator[tuple[str, Any, Any]]:
        """Yield each name that is bound anew, with its old value and its new one."""
        for name in sorted(self.update.rebound):
            yield name, self.original(name), self.namespace.get(name, raw.MISSING)

    def has_run(self, step: Step) -> bool:
        return step.node in self.update.executed

    def count_as_run(self, step: Step) -> None:
        self.update.executed.add(step.node)
        self.withdraw_notes(step)

    def is_left_out(self, step: Step) -> bool:
        """Tell whether a statement stands in a block that is known not to run."""
        while step.parent:
            taken = self._arms_taken(step.parent)
            if taken is not None and step.arm not in taken:
                return isinstance(step.parent.node, ast.If)
            step = step.parent
        return False

    def _arms_taken(self, step: Step) -> frozenset[int] | None:
        run = self.update.history.record.bodies["<module>"].get(step.index)
        return run.arms if run else None

    def stale_steps(self) -> list[Step]:
        """Return the statements that read new values, and that the core has not run again."""
        report = self.transaction.report
        return [step for step in self.body.new if report.has_note(step, Code.STALE_VALUE)]

    def can_run_again(self, step: Step) -> bool:
        """Tell whether it is a simple statement of the new source, which the module has reached."""
        if step.arms or isinstance(step.node, ScopeNode) or step not in self.body.new:
            return False
        is_reached = not running.limits_for(self.update.swap).is_frozen(step)
        return is_reached and not self.is_left_out(step)

    def run_again(self, step: Step) -> None:
        ModuleScope(self.update.swap).execute([without_hint(step.node)], {}, step.binds)
        self.count_as_run(step)

    def evaluate(self, expression: ast.expr) -> Any:
        return ModuleScope(self.update.swap).evaluate(expression)

    def makers_of(self, name: str, steps: list[Step]) -> list[Step]:
        """Return the statements that bind or fill a name."""
        return [
            step
            for step in steps
            if not isinstance(step.node, ScopeNode) and name in step.binds | step.uses.filled_names
        ]

    def is_outdated(self, name: str) -> bool:
        """Tell whether a list may hold something else than its statements would now put there."""
        old, new = (self.makers_of(name, steps) for steps in (self.body.old, self.body.new))
        if not set(new).isdisjoint(self.stale_steps()):
            return True
        is_edited = [step.twin for step in new] != old or any(map(self.has_run, new))
        return is_edited and max(len(old), len(new)) > 1

    def refill_list(self, name: str) -> None:
        """Refill a list in place, by running all the statements that make it. They must be pure."""
        target, makers = self.namespace.get(name), self.makers_of(name, self.body.new)
        taken = [step for step in makers if self._would_run(step)]
        if not taken:
            return
        if any(map(_is_import, taken)) or (taken[1:] and self._made_by(taken[:1], name) is target):
            old = self.makers_of(name, self.body.old)
            if any(not step.twin or step.twin.changed for step in old[1:]):
                reason = f"`{name}` is made elsewhere, so what was added to it is still there"
                self.note(taken[-1], reason, "restart the program to be rid of it")
            return
        made = self._made_by(taken, name)
        if type(target) is list:
            self.transaction.journal.protect_contents(target)
            target[:] = made
        else:
            ModuleScope(self.update.swap).bind(name, made)
        for step in makers:
            self.count_as_run(step)
        for step in self.makers_of(name, self.body.old):
            self.withdraw_notes(step)

    def _made_by(self, steps: list[Step], name: str) -> Any:
        results: list[Any] = []
        objects: dict[str, object] = {}
        capture = fragments.call_of(results.append, objects, ast.Name(name, ast.Load()))
        body = [without_hint(step.node) for step in steps]
        body.append(fragments.placed_at(capture, body[-1]))
        ModuleScope(self.update.swap).scratch(body, objects)
        return results[0]

    def _would_run(self, step: Step) -> bool:
        parent = step.parent
        if parent is None:
            return True
        if not self._would_run(parent):
            return False
        taken = self._arms_taken(parent)
        if taken is None and isinstance(parent.node, ast.If):
            return step.arm == (0 if self.evaluate(parent.node.test) else 1)
        return step.arm in (taken or {0})

    def edited_classes(self) -> Iterator[tuple[type, BodyPlan]]:
        """Yield each live class whose statement has other text, with the plan of its body."""
        for diff in self.plan.members.values():
            old, new = diff.old and diff.old.node, diff.new and diff.new.node
            if isinstance(old, ast.ClassDef) and isinstance(new, ast.ClassDef) and diff.edited:
                assert diff.old
                body = BodyPlan(self.plan.old, old.body, self.plan.new, new.body)
                for cls in self.update.swap.finder.classes_in_sight(diff.old.definition):
                    yield cls, body

    def added_functions(self) -> list[FunctionType]:
        """Return the functions that new definitions have made, as far as they are in sight."""
        added = [diff for diff in self.plan.members.values() if diff.new and not diff.old]
        if not added:
            return []
        finder = Finder(self.update.history)  # the swap's own looked before the statements ran
        finder.search_data()
        return [function for diff in added for function in finder.functions[diff.descriptor]]

    def note(
        self,
        step: Step,
        reason: str,
        advice: str,
        code: str = "plugin",
        restart_helps: bool = True,
    ) -> None:
        place = place_of(step)
        self.transaction.report.note(
            Note(
                place.text, place.file, place.line, reason, advice, code, "statement", restart_helps
            )
        )

    def withdraw_notes(self, step: Step) -> None:
        self.transaction.report.withdraw_notes(step)


def modules_of(edit: Edit) -> list[ModuleSteps]:
    return [ModuleSteps(update) for update in edit._batch.updates.values()]


def differences(body: BodyPlan) -> list[Step]:
    """Return the statements that are new, edited or gone. A function's body does not count."""
    return [step for step in body.new if step.changed] + [s for s in body.old if not s.twin]


def renewed_objects(edit: Edit) -> dict[int, Any]:
    """Map the id of each object whose name is bound anew to what the name holds now."""
    return {
        id(old): new
        for module in modules_of(edit)
        for _, old, new in module.rebound()
        if raw.MISSING is not old and raw.MISSING is not new and not raw.is_plain(old)
    }


def steps_by_line(steps: list[Step]) -> dict[int, Step]:
    """Map each line to its innermost statement."""
    return {
        line: step
        for step in steps
        for line in range(first_line(step.node), last_line(step.node) + 1)
    }


def place_of(step: Step) -> Statement:
    return Statement(step.source.filename, first_line(step.node), step.source.headline(step.node))


def _is_import(step: Step) -> bool:
    return isinstance(step.node, ast.Import | ast.ImportFrom)
