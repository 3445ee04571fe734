"""Bringing one module up to date."""

import ast
import linecache
from typing import Any

from rewire._apply import running
from rewire._apply.functions.scope import ModuleScope
from rewire._apply.functions.signatures import update_closure_signatures
from rewire._apply.functions.swap import CodeSwap
from rewire._apply.journal.transaction import Transaction
from rewire._apply.journal.values import View
from rewire._apply.statements.context import ClassServices, Context, Imports, ModuleContext
from rewire._apply.statements.live_classes import edit_class, edit_local_classes
from rewire._apply.statements.walker import Walker
from rewire._bytecode.definitions import MODULE
from rewire._diff.dependencies import DependencyGraph
from rewire._diff.members import docstring
from rewire._diff.plan import Plan
from rewire._loading.overlay import show_in_tracebacks
from rewire._model import raw
from rewire._runtime import outlook
from rewire._runtime.applied import AppliedModule
from rewire._runtime.history import History


class ModuleUpdate:
    """A module that was edited, or that new values reach. In a cycle it may run more than once."""

    def __init__(
        self, transaction: Transaction, history: History, plan: Plan, *, relink: bool = True
    ) -> None:
        self.transaction = transaction
        self.history = history
        self.plan = plan
        history.analyses = {}
        for frame in outlook.frames_of(history):
            history.track(frame.f_code)
        self.swap = CodeSwap(transaction, history, plan, relink=relink)
        self.runs: list[object] = []
        self._since = 0
        self.executed: set[ast.stmt] = set()
        history.record.catch_up(plan.old)
        self._old_record = history.record.bodies
        self._graph = DependencyGraph(plan.new, history.module.flags[0])
        self.rebound: set[str] = set()
        transaction.edits.plans[history.module] = plan
        if plan.members:
            transaction.report.change(plan.member_changes(history.module.name))
            transaction.journal.protect_item(linecache.cache, plan.new.filename)
            show_in_tracebacks(plan.new.filename, plan.new.data)

    def run(self, imports: Imports, classes: ClassServices) -> None:
        transaction, plan = self.transaction, self.plan
        is_first = not self.runs
        view = View(self._since, object(), tuple(self.runs))
        self.runs.append(view.run)
        self._since = transaction.values.clock
        module = ModuleContext(
            view, imports, classes, edit_class, self._graph, classes.baselines, self.executed
        )
        swap = self.swap if is_first else self.swap.as_applied()
        scope = self._scope = ModuleScope(swap, None if is_first else self.rebound)
        self._published: dict[str, object] = {}
        context = Context(module, scope, swap.plan.body, MODULE, limits=running.limits_for(swap))
        if is_first and plan.members:
            self._update_docstring(scope)
        Walker(context).run()
        if is_first and plan.members:
            edit_local_classes(module, swap, context)
            update_closure_signatures(swap)
        self.publish()
        self.rebound |= module.updated_in_place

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
        for note in self.swap.closures_left_behind():
            self.transaction.report.note(note)
        self._forget_outdated_runs()
        self.swap.prepare_commit()
        running.prepare_switches(self.swap, self._old_values())

    def _forget_outdated_runs(self) -> None:
        """Drop the record of each class whose body is edited and was not walked."""
        record = self.history.record
        kept = {
            descriptor: runs
            for descriptor, runs in record.bodies.items()
            if runs is not self._old_record.get(descriptor)
            or not (diff := self.plan.members.get(descriptor))
            or (diff.old and diff.new and diff.old.text == diff.new.text)
        }
        self.transaction.journal.set_attribute(record, "bodies", kept)

    def _old_values(self) -> dict[str, object]:
        namespace, original = self.history.namespace, self.transaction.values.original
        return {name: original(namespace, name, raw.MISSING) for name in sorted(self.rebound)}

    def applied(self) -> AppliedModule:
        """Describe what the batch has done here."""
        finder = self.swap.finder
        return AppliedModule(
            self.history,
            self.plan,
            self.swap.build,
            finder.functions,
            finder.wrappers,
            finder.classes_in_sight,
            self._old_values(),
            self.executed,
        )
