"""Bringing one module up to date."""

import linecache
from typing import Any

from rewire._apply import memos, running, stale
from rewire._apply.functions.marks import renew_code_marks
from rewire._apply.functions.scope import ModuleScope
from rewire._apply.functions.signatures import update_closure_signatures
from rewire._apply.functions.swap import CodeSwap
from rewire._apply.journal.transaction import Transaction
from rewire._apply.journal.values import View
from rewire._apply.statements.class_statement import edit_class, edit_local_classes
from rewire._apply.statements.context import ClassServices, Context, Imports, ModuleContext
from rewire._apply.statements.walker import Walker
from rewire._diff.members import docstring
from rewire._diff.plan import Plan
from rewire._loading.overlay import show_in_tracebacks
from rewire._model import raw
from rewire._runtime.history import History


class ModuleUpdate:
    """A module that was edited, or that new values reach. In a cycle it may run more than once."""

    def __init__(
        self, transaction: Transaction, history: History, plan: Plan, *, relink: bool = True
    ) -> None:
        self.transaction = transaction
        self.history = history
        self.plan = plan
        for code, _ in running.frames_of(history):
            history.track(code)
        self.swap = CodeSwap(transaction, history, plan, relink=relink)
        self.runs: list[object] = []
        self._since = 0
        self.executed = self.swap.executed
        self.rebound: set[str] = set()
        transaction.edits.executed[history.module] = self.executed
        transaction.edits.plans[history.module] = plan
        if plan.members:
            transaction.report.change(plan.member_changes(history.module.name))
            transaction.journal.protect_item(linecache.cache, plan.new.filename)
            show_in_tracebacks(plan.new.filename, plan.new.data)

    def run(self, imports: Imports, classes: ClassServices) -> None:
        transaction, history, plan = self.transaction, self.history, self.plan
        is_first = not self.runs
        view = View(self._since, object(), tuple(self.runs))
        self.runs.append(view.run)
        self._since = transaction.values.clock
        module = ModuleContext(view, imports, classes, edit_class, executed=self.executed)
        swap = self.swap if is_first else self.swap.as_applied()
        scope = self._scope = ModuleScope(swap, None if is_first else self.rebound)
        self._published: dict[str, object] = {}
        context = Context(module, scope, swap.plan.body, limits=running.limits_for(swap))
        if is_first and plan.members:
            self._update_docstring(scope)
            memos.forget_positions(swap)
        Walker(context).run()
        if is_first and plan.members:
            edit_local_classes(module, swap, context)
            update_closure_signatures(swap)
        known = {} if swap.plan.members else history.arms_taken
        transaction.journal.set_attribute(history, "arms_taken", known | module.arms_taken)
        self.publish()

    def publish(self) -> None:
        """Let other modules see what the current run has bound so far."""
        scope, values = self._scope, self.transaction.values
        for name in sorted(scope.written):
            value = scope.get(name)
            if not raw.same_data(value, self._published.get(name, scope.original(name))):
                self._published[name] = value
                self.rebound.add(name)
                values.mark(scope.namespace, name, self.runs[-1])
                values.published.append((scope.namespace, name))

    def _update_docstring(self, scope: ModuleScope) -> None:
        old, new = (docstring(each.tree, each.root.code) for each in (self.plan.old, self.plan.new))
        if old != new and raw.same_data(scope.get("__doc__"), old):
            scope.bind("__doc__", new)

    def added_definitions(self) -> dict[str, Any]:
        names = (
            diff.latest.definition.code.co_qualname
            for diff in self.plan.members.values()
            if not diff.old
        )
        namespace = self.history.namespace
        return {name: namespace[name] for name in names if name in namespace}

    def prepare_commit(self) -> None:
        originals = {name: self._scope.original(name) for name in self.rebound}
        self._replaced = {
            name: old
            for name, old in originals.items()
            if name in self.plan.body.new_binders and not (raw.is_plain(old) or callable(old))
        }
        for note in self.swap.closures_left_behind():
            self.transaction.report.note(note)
        self.swap.prepare_commit()

    def review(self) -> None:
        """After the commit, so that the program does not wait for it: say what is left behind."""
        if self.plan.members:
            renew_code_marks(self.swap)
            running.note_frames_left_behind(self.swap)
            memos.note_stale_memos(self.swap)
        running.note_waiting_on_old_objects(self.swap, self._replaced)
        stale.note_stale_results(self.swap, self.rebound)
