"""One run over the body of a module or class, in source order."""

import ast
import copy
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from rewire._apply.functions.signatures import Unreachable
from rewire._apply.journal.user_code import Raised
from rewire._apply.statements import imports, leftovers, old_values
from rewire._apply.statements.context import Context
from rewire._apply.statements.def_statement import DefStatement
from rewire._apply.statements.simple_statements import SimpleStatements
from rewire._diff.source import FunctionNode
from rewire._diff.steps import Step
from rewire._model import raw
from rewire._model.notes import MAKE_ANEW, Code, listed
from rewire._runtime import fragments

RESTART = "restart the program to run it"


class Walker:
    """Visits a body's statements, and chooses the blocks of each `if`, `try` and `with`."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.simple = SimpleStatements(context)
        self.bindings = self.simple.bindings
        self._others_wait = context.module.imports.has_waiting

    def run(self) -> None:
        context = self.context
        for old in context.plan.old:
            if old.arms and not (old.twin and old.twin.text == old.text):
                if not (old.twin and context.limits.is_frozen(old.twin)):
                    self._assume_arms(old)
        leftovers.before_the_walk(context)
        self._visit(context.plan.top)
        leftovers.after_the_walk(context, self.bindings)
        context.record.store(context.is_taken, context.limits.is_frozen)

    def _assume_arms(self, old: Step | None) -> None:
        """Decide which blocks ran, if the record does not say. The user is told of a doubt."""
        context = self.context
        if old is None or not context.record.ran(old) or context.record.arms(old) is not None:
            return
        last = len(old.arms) - 1
        arms = {0, last - 1, last} if isinstance(old.node, ast.Try) else {0}
        if isinstance(old.node, ast.If):
            with suppress(Exception):
                arms = {0 if old_values.evaluate(context, old.node.test, old) else 1}
        is_trivial = context.record.run_of(old) and not any(s.binds for s in old.descendants())
        context.record.assume_arms(old, frozenset(arms))
        if not (is_trivial or isinstance(old.node, ast.With)):
            reason = "there is no record of which of its blocks ran, so the likely one was edited"
            advice = "if that is the wrong one, restart the program"
            context.note(Code.UNKNOWN_BLOCK, old.twin or old, reason, advice)

    def _visit(self, steps: Iterable[Step]) -> None:
        context = self.context
        for step in steps:
            if self._others_wait and not step.parent:
                imports.settle_old(context, step)
            if step.arms:
                context.outcomes[step] = True
            try:
                if context.limits.is_frozen(step):
                    self._visit_frozen(step)
                elif isinstance(step.node, ast.If):
                    self._visit_if(step)
                elif isinstance(step.node, ast.Try):
                    self._visit_try(step)
                elif isinstance(step.node, ast.With):
                    self._visit_with(step)
                else:
                    self.simple.visit(step)
            except Unreachable as missing:
                reason = f"classes that were made before this edit never captured `{missing}`"
                context.note(Code.OLD_CLASS, step, reason, MAKE_ANEW)
            context.outcomes[step] = True

    def _needs_a_visit(self, steps: Iterable[Step]) -> bool:
        inner = (each for step in steps for each in (step, *step.descendants()))
        return any(map(self.simple.needs_a_visit, inner))

    def _header_is_new(self, step: Step) -> bool:
        return step.changed or not self.context.record.ran(step.twin)

    def _visit_if(self, step: Step) -> None:
        context = self.context
        if self._header_is_new(step) or context.stale_reads(step):
            self._assume_arms(step.twin)
            chosen: list[int] = []
            self._enter(step, chosen.append)
        elif any(each.moved for each in step.descendants()) or self._needs_a_visit([step]):
            chosen = self._arms_that_ran(step)
        else:
            return
        self._leave_out(step, chosen)
        self._visit(step.arms[chosen[0]])
        self._close(step, chosen)

    def _visit_try(self, step: Step) -> None:
        context = self.context
        assert isinstance(step.node, ast.Try)
        if not (self._header_is_new(step) or self._needs_a_visit([step])):
            return
        self._assume_arms(step.twin)
        names_the_error = any(handler.name for handler in step.node.handlers)
        if self._header_is_new(step) or self._needs_a_visit(step.arms[0]) or names_the_error:
            self._leave_out(step, [])
            finished: list[int] = []

            def inside(arm: int) -> None:
                self._visit(step.arms[arm])
                finished.append(arm)

            self._enter(step, inside)
        else:
            finished = self._arms_that_ran(step)
            self._leave_out(step, finished)
            for each in step.arms[0]:  # some may have run before the one that raised
                context.outcomes[each] = context.record.ran(each.twin)
            for arm in finished:
                self._visit(step.arms[arm])
        self._close(step, finished)

    def _visit_with(self, step: Step) -> None:
        """Enter the context again, but only if something inside has to run."""
        context, is_new = self.context, self._header_is_new(step)
        stale = context.stale_reads(step)
        if not (is_new or self._needs_a_visit(step.arms[0])):
            bound = [context.scope.get(name) for each in step.descendants() for name in each.binds]
            if not stale or not any(map(raw.is_plain, bound)):
                if stale:
                    context.note(
                        Code.STALE_VALUE,
                        step,
                        f"stale: it ran with the old {listed(stale)}, and is not run again",
                    )
                return

        def inside(arm: int) -> None:
            context.rebuilt |= step.binds
            context.holders |= dict.fromkeys(step.binds, step)
            context.dirty |= step.binds if is_new or stale else set()
            self._visit(step.arms[arm])

        self._assume_arms(step.twin)
        context.record.set_arms(step, frozenset({0}))
        self._leave_out(step, [])
        self.simple.reentered |= step.binds if is_new else set()
        self._enter(step, inside)
        self.simple.reentered -= step.binds
        if is_new:
            context.report(step, "changed" if step.twin else "added")

    def _arms_that_ran(self, step: Step) -> list[int]:
        assert step.twin
        self._assume_arms(step.twin)
        return sorted(self.context.record.arms(step.twin) or ())

    def _leave_out(self, step: Step, arms: list[int]) -> None:
        """Count the other blocks as not running, until a visit says otherwise."""
        for number, arm in enumerate(step.arms):
            if number not in arms:
                self.context.outcomes |= dict.fromkeys(arm, False)

    def _close(self, step: Step, arms: list[int]) -> None:
        """Record the blocks that run, and rewind each name that only an abandoned one bound."""
        context = self.context
        context.record.set_arms(step, frozenset(arms))
        inside = list(step.descendants())
        for each in inside:
            if not context.is_taken(each) and context.record.ran(each.twin):
                for name in sorted(each.binds):
                    if name not in context.holders and len(context.plan.new_binders[name]) > 1:
                        context.dirty.add(name)
                        self.bindings.ensure(name, inside[-1].index + 1)

    def _enter(self, step: Step, on_arm: Callable[[int], object]) -> None:
        """Run the statement's header, with each block replaced by a call of `on_arm`."""
        objects: dict[str, object] = {}
        ours: list[BaseException] = []

        def block(arm: int) -> list[ast.stmt]:
            def run() -> None:
                try:
                    if not ours:
                        on_arm(arm)
                    return
                except Raised as raised:
                    error = raised.error
                except BaseException as fault:
                    ours.append(fault)  # past the user's `except`
                    return
                raise error

            return [fragments.placed_at(fragments.call_of(run, objects), step.node)]

        node: Any = copy.copy(step.node)
        node.body = block(0)
        if isinstance(node, ast.If):
            node.orelse = block(1)
        elif isinstance(node, ast.Try):
            node.handlers = [copy.copy(handler) for handler in node.handlers]
            for arm, handler in enumerate(node.handlers, 1):
                handler.body = block(arm)
            last = len(step.arms) - 1
            if node.handlers:
                node.orelse = block(last - 1)
            node.finalbody = block(last)
        self.bindings.prepare(step)
        before: dict[str, object] = {name: self.context.scope.get(name) for name in step.binds}
        with self.context.record.recording(step):
            self.context.scope.execute([node], objects, step.binds)
        if ours:
            raise ours[0]
        if isinstance(node, ast.If):
            self.bindings.record(step, before, fresh=True)

    def _visit_frozen(self, step: Step) -> None:
        """Update what a statement that must not run has already imported and defined."""
        context, node = self.context, step.node
        exists = bool(step.twin) and all(
            context.scope.get(n) is not raw.MISSING for n in step.binds
        )
        unapplied = step.changed
        if isinstance(node, FunctionNode):
            definition = DefStatement(context, step)
            if step.twin and definition.function():
                unapplied = definition.needs_decorating()
                if definition.needs_new_signature():
                    definition.update_signature(redecorating=unapplied)
        elif isinstance(node, ast.ClassDef):
            unapplied = unapplied and not exists
            if exists:
                context.module.edit_class(context, step)
        elif isinstance(node, ast.ImportFrom) and exists and not step.changed:
            self.simple.follow_import(step)
        if unapplied and (excuse := context.limits.excuse(step)):
            context.note(Code.NOT_RUN, step, excuse, RESTART)
            return
        if unapplied and not isinstance(node, FunctionNode):
            context.report(step, "changed" if step.twin else "added")
        is_behind = step is context.limits.running or (exists and step.binds)
        if is_behind and isinstance(node, ast.Assign | ast.AnnAssign | ast.Expr | ast.With):
            if stale := context.stale_reads(step):
                reason = f"stale: it was started with the old {listed(stale)}"
                context.note(Code.NOT_RUN, step, reason, RESTART)
        for arm in step.arms:
            self._visit(arm)
