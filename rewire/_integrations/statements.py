"""A batch as statements, for the built-in plugins that must know which ran and which went."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from contextlib import AbstractContextManager
from types import FunctionType
from typing import Any

from rewire._apply.functions.scope import ModuleScope
from rewire._apply.journal.values import resolve
from rewire._apply.update import ModuleUpdate
from rewire._diff.names import Path
from rewire._diff.source import ScopeNode, first_line, last_line, without_hint
from rewire._diff.steps import BodyPlan, Step
from rewire._integrations.interface import Edit
from rewire._loading.registry import LoadedModule
from rewire._model import raw
from rewire._model.events import Statement
from rewire._model.notes import Code
from rewire._runtime import fragments


class ModuleEdit:
    """A module that was edited, or that new values have reached."""

    def __init__(self, update: ModuleUpdate) -> None:
        self.update = update
        self.transaction = update.transaction
        self.module = update.history.module
        self.namespace = update.history.namespace
        self.plan = update.plan

    @classmethod
    def unedited(cls, edit: Edit, module: LoadedModule) -> ModuleEdit:
        """Draw a module into the batch, so as to run some of its statements again."""
        return cls(edit._batch.update_of(module))

    @property
    def body(self) -> BodyPlan:
        return self.plan.body

    def value_of(self, path: Path) -> Any:
        return resolve(self.namespace.get(path[0], raw.MISSING), path[1:])

    def original(self, name: str) -> Any:
        current = self.namespace.get(name, raw.MISSING)
        return self.transaction.values.original(self.namespace, name, current)

    def rebound(self) -> Iterator[tuple[str, Any, Any]]:
        """Each name that is bound anew, with its old value and its new one."""
        for name in sorted(self.update.rebound):
            yield name, self.original(name), self.namespace.get(name, raw.MISSING)

    def is_removed(self, name: str) -> bool:
        return self.transaction.values.is_removed(self.namespace, name)

    def has_run(self, step: Step) -> bool:
        return step.node in self.update.executed

    def count_as_run(self, step: Step) -> None:
        self.update.executed.add(step.node)
        withdraw_notes(self, step)

    def is_left_out(self, step: Step) -> bool:
        """Whether it stands in a block that is known not to run."""
        while step.parent:
            taken = self.update.history.arms_taken.get(step.parent.node.lineno)
            if taken is not None and step.arm not in taken:
                return isinstance(step.parent.node, ast.If)
            step = step.parent
        return False

    def stale_steps(self) -> list[Step]:
        """The statements that read new values, and that the core has not dared to run again."""
        report = self.transaction.report
        return [step for step in self.body.new if report.has_note(step, Code.STALE_VALUE)]

    def run_again(self, step: Step) -> None:
        ModuleScope(self.update.swap).execute([without_hint(step.node)], {}, step.binds)
        self.count_as_run(step)

    def evaluate(self, expression: ast.expr) -> Any:
        return ModuleScope(self.update.swap).evaluate(expression)

    def makers_of(self, name: str, steps: list[Step]) -> list[Step]:
        """The statements that bind or fill a name."""
        return [
            step
            for step in steps
            if not isinstance(step.node, ScopeNode) and name in step.binds | step.uses.filled_names
        ]

    def is_outdated(self, name: str) -> bool:
        """Whether a list may hold something else than its statements would now put there."""
        old, new = (self.makers_of(name, steps) for steps in (self.body.old, self.body.new))
        if not set(new).isdisjoint(self.stale_steps()):
            return True
        is_edited = [step.twin for step in new] != old or any(map(self.has_run, new))
        return is_edited and max(len(old), len(new)) > 1

    def remake_list(self, name: str) -> None:
        """Refill a list in place, by running all the statements that make it. They must be pure."""
        target, makers = self.namespace.get(name), self.makers_of(name, self.body.new)
        taken = [step for step in makers if self._would_run(step)]
        if not taken:
            return
        if any(map(_is_import, taken)) or (taken[1:] and self._made_by(taken[:1], name) is target):
            old = self.makers_of(name, self.body.old)
            if any(not step.twin or step.twin.changed for step in old[1:]):
                reason = f"`{name}` is made elsewhere, so what was added to it is still there"
                note_on(self, taken[-1], reason, "restart the program to be rid of it")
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
            withdraw_notes(self, step)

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
        taken = self.update.history.arms_taken.get(parent.node.lineno)
        if taken is None and isinstance(parent.node, ast.If):
            return step.arm == (0 if self.evaluate(parent.node.test) else 1)
        return step.arm in (taken or {0})

    def edited_classes(self) -> Iterator[tuple[type, BodyPlan, ast.ClassDef]]:
        """Each live class whose statement has other text, with its body and its new statement."""
        for diff in self.plan.members.values():
            old, new = diff.old and diff.old.node, diff.new and diff.new.node
            if isinstance(old, ast.ClassDef) and isinstance(new, ast.ClassDef) and diff.edited:
                assert diff.old
                body = BodyPlan(self.plan.old, old.body, self.plan.new, new.body)
                for cls in self.update.swap.finder.classes_in_sight(diff.old.definition):
                    yield cls, body, new

    def point_at(self, step: Step) -> None:
        """Have a refusal name this statement."""
        self.transaction.user_code.place = statement_of(step)


def modules_of(edit: Edit) -> list[ModuleEdit]:
    return [ModuleEdit(update) for update in edit._batch.updates.values()]


def changes_more_than_bodies(edit: Edit) -> bool:
    """In `begin`: whether old tables could be at odds with the new code."""
    return any(each.signature or each.kind == "removed" for each in _function_edits(edit)) or any(
        differences(module.body) for module in modules_of(edit)
    )


def differences(body: BodyPlan) -> list[Step]:
    """The statements that are new, edited or gone. The body of a function does not count."""
    return [step for step in body.new if step.changed] + [s for s in body.old if not s.twin]


def with_new_signature(edit: Edit) -> list[FunctionType]:
    return [
        function for each in _function_edits(edit) if each.signature for function in each.objects
    ]


def turned(edit: Edit) -> list[FunctionType]:
    """The functions that turn async, or cease to be."""
    return [
        function
        for module in modules_of(edit)
        for diff in module.plan.members.values()
        if diff.old and diff.new and type(diff.old.node) is not type(diff.new.node)
        for function in module.update.swap.functions(diff)
    ]


def subclasses(cls: type) -> list[type]:
    direct: list[type] = type.__subclasses__(cls)
    return [each for child in direct for each in (child, *subclasses(child))]


def wrappers_of(edit: Edit, function: FunctionType) -> list[object]:
    """What decorators have made of a function that the batch changes."""
    return [
        wrapper
        for each in _function_edits(edit)
        if function in each.objects
        for wrapper in each.wrappers
    ]


def show_new_docstrings(edit: Edit) -> list[FunctionType]:
    """The core leaves them for the commit, which is too late for what is derived from them."""
    shown = []
    for module in modules_of(edit):
        for diff in module.plan.members.values():
            if diff.old and diff.new and diff.edited and diff.old.docstring != diff.new.docstring:
                for function in module.update.swap.functions(diff):
                    if function.__doc__ == diff.old.docstring:
                        module.transaction.journal.set_attribute(
                            function, "__doc__", diff.new.docstring
                        )
                        shown.append(function)
    return shown


def renewed_objects(edit: Edit) -> dict[int, Any]:
    """By the id of an object whose name has been bound anew: what the name holds now."""
    return {
        id(old): new
        for module in modules_of(edit)
        for _, old, new in module.rebound()
        if raw.MISSING is not old and raw.MISSING is not new and not raw.is_plain(old)
    }


def steps_by_line(steps: list[Step]) -> dict[int, Step]:
    """The innermost statement on each line."""
    return {
        line: step
        for step in steps
        for line in range(first_line(step.node), last_line(step.node) + 1)
    }


def statement_of(step: Step) -> Statement:
    return Statement(step.source.filename, first_line(step.node), step.source.headline(step.node))


def blaming(edit: Edit, statement: Statement) -> AbstractContextManager[None]:
    """Around work for a statement of the user's: an error in it rejects the batch."""
    return edit._transaction.user_code.running(statement, has_effects=False)


def note_on(module: ModuleEdit, step: Step, reason: str, advice: str) -> None:
    place = statement_of(step)
    module.transaction.report.note(
        Code.PLUGIN.note(place.text, place.file, place.line, reason, advice)
    )


def withdraw_notes(module: ModuleEdit, step: Step) -> None:
    module.transaction.report.withdraw_notes(step)


def _is_import(step: Step) -> bool:
    return isinstance(step.node, ast.Import | ast.ImportFrom)


def _function_edits(edit: Edit) -> list[Any]:
    return edit._transaction.edits.functions
