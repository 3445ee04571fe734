"""Running a statement so that it reads and leaves what it would on a fresh start.

A name that several statements bind holds only the last value. A statement from the middle of the
file therefore has the earlier binding replayed for it, and the last one is put back afterwards.
"""

import __future__

import ast
import importlib
from collections.abc import Collection, Iterable

from rewire._apply.classes import drafts
from rewire._apply.statements import containers, generic_functions, imports, kept_results, listings
from rewire._apply.statements.context import Context
from rewire._apply.statements.def_statement import DefStatement
from rewire._diff.source import FunctionNode, without_hint
from rewire._diff.steps import Step, annotation
from rewire._model import raw

END = 1 << 30


class Bindings:
    """Runs statements, and keeps track of which statement's value each name holds."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.scope = context.scope
        self.plan = context.plan

    def run(self, step: Step, *, fresh: bool = True) -> set[str]:
        """Return the names that changed. It is not `fresh` if it can only give what it gave."""
        context, node = self.context, step.node
        self.prepare(step)
        names = set(step.binds)
        if isinstance(node, ast.Import | ast.ImportFrom):
            importlib.invalidate_caches()  # the file may be newer than a finder's listing
            context.module.imports.settle(imports.modules_named(context, node))
            if imports.is_star(step):
                return self.bind(step, imports.run_star(context, step))
            imports.reject_removed_names(context, step)
        elif isinstance(node, FunctionNode):
            generic_functions.protect(context, node)
        before = {name: self.scope.get(name) for name in names}
        if (kept := kept_results.take(context, step)) is not None:
            for name, value in kept.items():
                self.scope.bind(name, value)
        else:
            self._execute(step)
        context.module.classes.moves.reunite_moved([self.scope.get(name) for name in names])
        self.annotate(step)
        context.module.executed.add(node)
        containers.record_replaced_parts(context, step)
        if fresh:
            containers.mark_filled(context, step)
        return self.record(step, before, fresh=fresh)

    def _execute(self, step: Step) -> None:
        context, transaction = self.context, self.context.transaction
        containers.protect_filled(context, step)
        inputs = kept_results.inputs_of(context, step)
        passed = (path[-1] for path in step.uses.passes)
        count = transaction.user_code.lasting_effects
        with (
            transaction.signatures.installed(passed),
            listings.without_removed_names(context, step),
            context.record.recording(step),
        ):
            self.scope.execute([without_hint(step.node)], {}, step.binds)
        if transaction.user_code.lasting_effects > count:
            kept_results.keep(context, step, inputs)
        elif isinstance(node := step.node, ast.ClassDef):
            cls = self.scope.get(node.name)
            is_own = raw.is_a(cls, type) and raw.name_of(cls) == node.name
            if is_own and transaction.user_code.has_just_made(cls):
                transaction.journal.on_rollback(drafts.detach, cls)

    def prepare(self, step: Step, but: Collection[str] = ()) -> set[str]:
        """Return the names that cannot be given the value that the statement should meet."""
        names = sorted(step.uses.read_names | step.uses.filled_names | step.uses.deletes)
        return {name for name in names if name not in but and not self.ensure(name, step.index)}

    def annotate(self, step: Step) -> None:
        if hint := annotation(step):
            flags = self.context.swap.plan.new.root.code.co_flags
            as_text = flags & __future__.annotations.compiler_flag
            self.scope.annotate(
                hint[0], ast.unparse(hint[1]) if as_text else self.scope.hint(hint[1])
            )

    def record(self, step: Step, before: dict[str, object], *, fresh: bool) -> set[str]:
        """Track what a statement has just done to its names, and return the changed ones."""
        context, changed = self.context, set()
        for name, previous in before.items():
            value, original = self.scope.get(name), self.scope.original(name)
            context.holders[name] = step
            is_last = all(s.index <= step.index for s in self.plan.new_binders.get(name, ()))
            same = raw.same_data(value, original)
            if same and value is not original:
                self.scope.bind(name, original)  # importers know it by its identity
            if same:
                context.rebuilt.discard(name)
            elif value is not previous:
                context.rebuilt.add(name)
            if (same and is_last) or (not fresh and (same or raw.is_plain(value))):
                context.dirty.discard(name)
            else:
                context.dirty.add(name)
                changed.add(name)
        return changed

    def bind(self, step: Step, values: dict[str, object]) -> set[str]:
        before = {name: self.scope.get(name) for name in values}
        for name, value in values.items():
            self.scope.bind(name, value)
        return self.record(step, before, fresh=True)

    def restore(self, step: Step) -> None:
        """Give names back the values that this unchanged statement, or the program, left there."""
        context = self.context
        for name in step.binds & context.holders.keys():
            if context.holders[name] is not step and context.first_holder(name) is step:
                self.scope.bind(name, self.scope.original(name))
                context.holders[name] = step
                context.dirty.discard(name)
                context.rebuilt.discard(name)

    def ensure(self, name: str, index: int) -> bool:
        """Make a name hold what it would just before the statement at `index`, if that is safe."""
        context, plan = self.context, self.plan
        binders = plan.new_binders.get(name, [])
        if len(binders) < 2 and len(plan.old_binders.get(name, ())) < 2:
            return True
        if any(map(context.limits.is_frozen, binders)):
            return True  # the running statement owns it
        earlier = [step for step in binders if step.index < index and context.is_taken(step)]
        holder = context.holders[name] if name in context.holders else context.first_holder(name)
        if not earlier or earlier[-1] is holder:
            return True
        wanted = earlier[-1]
        if wanted is context.first_holder(name) and wanted.node not in context.module.executed:
            self.restore(wanted)
            return True
        if not self._replay(wanted, name, fresh=name in context.dirty or index == END):
            return False
        if name in context.rebuilt:
            self.run_all(s for s in containers.fillers(plan.new[wanted.index + 1 : index], name))
        return True

    def run_all(self, steps: Iterable[Step]) -> None:
        for step in steps:
            if self.context.is_taken(step) and not self.context.limits.is_frozen(step):
                self.run(step, fresh=False)

    def _replay(self, step: Step, name: str, *, fresh: bool) -> bool:
        node, value = step.node, self.scope.get(name)
        if isinstance(node, FunctionNode):
            definition = DefStatement(self.context, step)
            if function := definition.function():
                if generic_functions.registers(self.context, node):
                    return True  # the name is only a by-product of registering an overload
                self.prepare(step)
                definition.decorate(function)
                self.context.module.executed.add(node)  # so its earlier registrations are dropped
                self.record(step, {name: value}, fresh=fresh)
                return True
        elif imports.is_star(step):
            self.scope.bind(name, imports.source_of(self.context, step)[name])
            self.record(step, {name: value}, fresh=fresh)
            return True
        elif step.arms:
            return False
        elif isinstance(node, ast.ClassDef):
            if node.decorator_list or node.bases or node.keywords:
                return False  # something may have registered it
        elif step.uses.has_call and value is not raw.MISSING:
            enclosed = step.parent and isinstance(step.parent.node, ast.With)
            if enclosed or step.uses.has_effect or not raw.is_plain(value):
                return False
        self.run(step, fresh=fresh)
        return True
