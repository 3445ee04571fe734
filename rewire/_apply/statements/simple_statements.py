"""Deciding what becomes of one statement that has no blocks to choose between."""

import ast

from rewire._apply.journal.user_code import Raised
from rewire._apply.statements import (
    containers,
    derived_functions,
    effects,
    imports,
    listings,
    old_values,
    registries,
)
from rewire._apply.statements.bindings import Bindings
from rewire._apply.statements.context import Context
from rewire._apply.statements.def_statement import DefStatement
from rewire._apply.statements.derived_values import DerivedValues
from rewire._bytecode.definitions import MODULE
from rewire._diff import fingerprints
from rewire._diff.names import dotted
from rewire._diff.source import FunctionNode
from rewire._diff.steps import Step, annotation
from rewire._model import raw
from rewire._model.errors import Refusal
from rewire._model.notes import RESTART, Code, listed

_ASSIGNING = tuple(
    getattr(ast, name)
    for name in ("Assign", "AnnAssign", "AugAssign", "TypeAlias", "For", "Match", "Delete")
    if hasattr(ast, name)
)


class SimpleStatements:
    """Runs, keeps or names each statement that has no blocks to choose between."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.bindings = Bindings(context)
        self.reentered: set[str] = set()  # names of an edited `with`: their readers run again
        self._derived = DerivedValues(context, self.bindings)

    def needs_a_visit(self, step: Step) -> bool:
        """Tell whether anything would run for it, if its block is one that runs."""
        context = self.context
        if context.is_edited(step) or (step.moved and not context.record.ran(step.twin)):
            return True
        if step.twin and not step.arms and context.module.baselines.has_any_in(step.twin.node):
            return True
        if (
            isinstance(step.node, FunctionNode)
            and DefStatement(context, step).needs_new_signature()
        ):
            return True
        return bool(
            context.stale_reads(step)
            or containers.fills_something_new(context, step)
            or imports.updates(context, step)
            or self._hint_is_outdated(step)
            or self._has_spent_lambda(step)
        )

    def visit(self, step: Step) -> None:
        group = self._derived.group_of(step)
        if not group:
            self._visit_alone(step)
        elif step is group[-1]:
            visit = self._update_hint if self._derived.follow(group) else self._visit_alone
            for each in group:
                visit(each)

    def _visit_alone(self, step: Step) -> None:
        context, node = self.context, step.node
        ran = context.record.ran(step.twin)
        if isinstance(node, FunctionNode):
            self._visit_def(step, ran)
        elif isinstance(node, ast.ClassDef) and ran and self._edit_class(step):
            self.bindings.restore(step)
        elif isinstance(node, ast.ClassDef):
            if not ran or context.is_edited(step):
                with derived_functions.replacing_entries(context, step):
                    self.bindings.run(step)
                context.report(step, "changed" if ran else "added")
        elif not ran or context.is_edited(step) or self._has_spent_lambda(step):
            with derived_functions.replacing_entries(context, step):
                self._run_edited(step, ran)
        elif isinstance(node, ast.ImportFrom):
            self.follow_import(step)
        else:
            self._visit_unchanged(step)

    def follow_import(self, step: Step) -> None:
        context = self.context
        updates = imports.updates(context, step)
        added = {name for name in updates if context.scope.get(name) is raw.MISSING}
        changed = self.bindings.bind(step, updates)
        context.report(step, "added", added)
        context.report(step, "changed", changed - added)
        self.bindings.restore(step)

    def _edit_class(self, step: Step) -> bool:
        context = self.context
        displaced = context.plan.displaced_reads(step) - context.dirty
        context.dirty |= displaced  # for the body alone, which knows only of dirty names
        try:
            return context.module.edit_class(context, step)
        finally:
            context.dirty -= displaced

    def _visit_def(self, step: Step, ran: bool) -> None:
        context, definition = self.context, DefStatement(self.context, step)
        redecorating = (
            not ran
            or definition.needs_decorating()
            or containers.fills_something_new(context, step)
        )
        if ran and step.twin and step.twin.binds != step.binds:
            definition.rename(redecorating=redecorating)
        if not ran or definition.needs_new_signature():
            self.bindings.prepare(step)
            if definition.function(search=ran):
                definition.update_signature(redecorating=redecorating)
        if not redecorating:
            redecorating = derived_functions.follow_decorators(context, step, self.bindings)
        if not redecorating:
            self.bindings.restore(step)
            return
        if function := definition.function():
            self.bindings.prepare(step)
            before: dict[str, object] = {name: context.scope.get(name) for name in step.binds}
            with derived_functions.replacing_entries(context, step):
                definition.decorate(function)
            context.module.executed.add(step.node)
            self.bindings.record(step, before, fresh=True)
        else:
            with derived_functions.replacing_entries(context, step):
                self.bindings.run(step)
        context.report(step, "changed" if ran else "added")

    def _run_edited(self, step: Step, ran: bool) -> None:
        context, twin = self.context, step.twin
        lost = self.bindings.prepare(step)
        if isinstance(step.node, ast.AugAssign) and any(
            raw.is_container(context.scope.get(n)) for n in lost
        ):
            lost = set()  # `items += more` only fills it
            if ran and twin:
                effects.note_left_in(context, step, sorted(step.binds))
        compounding = sorted(lost & step.binds)
        runs_on_top = False
        if ran and twin and twin.uses.fills and twin.node not in context.undone_statements:
            updated = effects.updated_in_place(step, twin)
            if (updated or not _overwrites(step, twin)) and not self._refill(twin, step.index):
                compounding += map(dotted, updated)
                runs_on_top = True
        elif not ran and self._is_followed_by_fillers(step):
            self._refill(step, step.index)
        if compounding or lost:
            effects.note_lost_input(context, step, compounding, lost)
        if compounding:
            self.bindings.restore(step)
            return
        context.refilled |= step.uses.filled_names if step.uses.has_effect else set()
        was_bound = {name for name in step.binds if context.scope.original(name) is not raw.MISSING}
        try:
            changed = self.bindings.run(step)
        except Raised as raised:
            if ran and twin and context.module.baselines.raises_alike(twin.node, raised.error):
                reason = f"it clashes with what its old form has done: {raised.error!r}"
                raise Refusal(reason, self._advice_on_clash(twin)) from None
            raise
        if ran and twin:
            effects.note_if_ignored(context, step, twin)
            registries.carry_over(context, twin, step)
            if runs_on_top:
                effects.note_old_form(context, step, twin)
        if isinstance(step.node, ast.Import | ast.ImportFrom):
            context.report(step, "added", changed - was_bound)
            context.report(step, "changed", changed & was_bound)
        elif hint := annotation(step):
            context.report(step, "changed" if ran else "added", [hint[0]])
        elif not isinstance(step.node, ast.Pass | ast.Global) and not _is_constant(step.node):
            context.report(step, "changed" if ran or was_bound else "added")

    def _advice_on_clash(self, old: Step) -> str:
        """Advise on a call that clashes with its old form, as `add_argument` does."""
        context = self.context
        made_here = (
            name
            for name in sorted(old.uses.filled_names - context.rebuilt)
            if any(isinstance(s.node, ast.Assign) for s in context.plan.new_binders.get(name, ()))
        )
        if not (names := listed(made_here)):
            return RESTART
        return f"edit the statement that makes {names} too, or restart the program"

    def _update_hint(self, step: Step) -> None:
        if (hint := annotation(step)) and (not step.twin or self._hint_is_outdated(step)):
            self.bindings.annotate(step)
            self.context.report(step, "changed", [hint[0]])

    def _visit_unchanged(self, step: Step) -> None:
        context = self.context
        self._update_hint(step)
        stale = context.stale_reads(step)
        if context.has_news and not stale and self._holds_only_plain_data(step):
            if step.uses.has_call and not self._has_only_handed_on_lambdas(step):
                stale = context.news(step.uses.lambda_reads)
        overridden = context.has_news and containers.was_overwritten(context, step)
        if containers.fills_something_new(context, step):
            self.bindings.run(step, fresh=bool(stale))
        elif listings.exports_other_names(context, step):
            context.report(step, "changed", self.bindings.run(step))
        elif stale and (obstacle := self._reason_to_stay(step, stale)):
            if not isinstance(step.node, ast.Assert):
                context.note(obstacle[0], step, obstacle[1])
            self.bindings.restore(step)
        elif stale or (overridden and not step.uses.has_call):
            changed = self.bindings.run(step)
            context.report(step, "changed", changed if step.binds else None)
        else:
            effects.note_if_asked_too_early(context, step)
            self.bindings.restore(step)

    def _reason_to_stay(self, step: Step, stale: list[str]) -> tuple[Code, str] | None:
        """Say why a statement that reads new values must not run again. None if it may."""
        node, uses = step.node, step.uses
        if not self.reentered.isdisjoint(uses.read_names):
            return None
        if step.binds & set(stale) and not isinstance(node, ast.While):
            return None  # it rebinds the name, as `app = Middleware(app)` does
        if uses.fills and not (isinstance(node, ast.Assign) and uses.stores):
            if self._refill(step, step.index):
                return None
        elif isinstance(node, _ASSIGNING) and not uses.has_effect:
            if self._was_rebound_by_the_program(step):
                reason = f"the program has changed it, so it does not follow {listed(stale)}"
                return Code.CHANGED_BY_PROGRAM, reason
            if (not uses.has_call or self._holds_only_plain_data(step)) and all(
                self.bindings.ensure(name, step.index) for name in step.binds & uses.read_names
            ):
                return None
        if step.binds and not hasattr(node, "body"):
            reason = f"stale: it was built from the old {listed(stale)}, and is left as it is"
        else:
            reason = f"stale: it ran with the old {listed(stale)}, and is not run again"
        assert step.twin
        return Code.STALE_VALUE, reason + self.context.module.baselines.why_not(step.twin.node)

    def _holds_only_plain_data(self, step: Step) -> bool:
        scope = self.context.scope
        held = [scope.original(name) for name in step.binds]
        stored = [raw.resolve(scope.lookup(path[0]), path[1:]) for path in step.uses.stores]
        return all(map(raw.is_plain, stored)) and all(
            v is raw.MISSING or raw.is_plain(v) for v in held
        )

    def _was_rebound_by_the_program(self, step: Step) -> bool:
        """Tell whether a name holds something else than its statement gave it."""
        context, value = self.context, getattr(step.node, "value", None)
        if (
            step.uses.has_call
            or len(step.binds) != 1
            or not isinstance(step.node, ast.Assign | ast.AnnAssign)
        ):
            return False
        (name,) = step.binds
        is_frozen = context.limits.is_frozen
        settled = [s for s in context.plan.new_binders[name] if not is_frozen(s)] == [step]
        if (
            not settled
            or name in context.plan.reshuffled
            or any(map(context.was_bound_repeatedly, step.uses.read_names))
        ):
            return False
        sources = (context.scope.lookup_original(read) for read in step.uses.read_names)
        if step.uses.stores or value is None or any(map(raw.is_container, sources)):
            return False  # its old value cannot be worked out
        try:
            assert step.twin
            then = old_values.evaluate(context, value, step.twin)
        except Exception:
            return False
        comparable = raw.is_plain(then) or (raw.is_container(then) and self._is_a_literal(step))
        return comparable and not raw.same_data(then, context.scope.original(name), containers=True)

    def _is_a_literal(self, step: Step) -> bool:
        """Tell whether only plain data, and no other statement, has gone into a container."""
        scope, values = self.context.scope, self.context.transaction.values
        reads = (
            values.resolve_originally(scope.lookup_original(p[0]), p[1:]) for p in step.uses.reads
        )
        filled = any(containers.fillers(self.context.plan.old, name) for name in step.binds)
        return not (filled or step.uses.has_lambda) and all(map(raw.is_plain, reads))

    def _refill(self, filler: Step, index: int) -> bool:
        """Empty what a statement filled, and fill it again as far as `index`."""
        context = self.context
        for name in sorted(filler.uses.filled_names - context.rebuilt):
            if not containers.empty_if_untouched(context, name):
                return False
            self.bindings.run_all(containers.fillers(context.plan.new[:index], name))
        return True

    def _is_followed_by_fillers(self, step: Step) -> bool:
        later = self.context.plan.new[step.index + 1 :]
        lists = (
            name for name in step.uses.filled_names if type(self.context.scope.get(name)) is list
        )
        return any(each.twin for name in lists for each in containers.fillers(later, name))

    def _hint_is_outdated(self, step: Step) -> bool:
        context, hint = self.context, annotation(step)
        if hint is None:
            return False
        assert step.twin
        if context.swap.plan.annotations_changed_form:
            return True
        if step.text != step.twin.text:
            old = annotation(step.twin)
            if fingerprints.fingerprint(old and old[1]) != fingerprints.fingerprint(hint[1]):
                return True
        return context.has_news and bool(context.news(step.uses.hints, items=False))

    def _has_only_handed_on_lambdas(self, step: Step) -> bool:
        """Tell whether it is a call whose lambdas live on, and so read new values by themselves."""
        if not (isinstance(step.node, ast.Expr) and step.uses.has_lambda) or self.context.outer:
            return False
        swap = self.context.swap
        lambdas = (node for node in ast.walk(step.node) if isinstance(node, ast.Lambda))
        for definition in filter(None, map(swap.plan.new.definition_of, lambdas)):
            member = swap.history.dispatcher(MODULE).member(definition.descriptor)
            if not (definition.is_local or (member.all_codes_known and member.users())):
                return False
        return True

    def _has_spent_lambda(self, step: Step) -> bool:
        """Tell whether the statement has used up a lambda that is now edited.

        An edited lambda that lives on follows by itself. One that was used up, as a sort key is,
        has had its effect on the statement's value, and only running that again shows it.
        """
        swap, twin = self.context.swap, step.twin
        if not twin or step.text == twin.text or isinstance(step.node, FunctionNode | ast.ClassDef):
            return False
        if not step.uses.has_lambda:
            return False
        for node in ast.walk(step.node):
            diff = swap.plan.diff_of(node) if isinstance(node, ast.Lambda) else None
            if diff is None or (diff.latest.definition.is_local and not self.context.outer):
                continue
            if not diff.old:
                return True
            member = swap.member(diff)
            if diff.edited and not swap.functions(diff):
                held = [self.context.scope.original(name) for name in step.binds]
                inert = all(raw.is_plain(value) or raw.is_container(value) for value in held)
                if not member.users() if member.all_codes_known else inert:
                    return True
        return False


def _overwrites(step: Step, old: Step) -> bool:
    """Tell whether running it replaces all that the old form stored."""
    plain_store = isinstance(old.node, ast.Assign | ast.AnnAssign) and bool(old.uses.stores)
    return plain_store and old.uses.stores <= step.uses.stores


def _is_constant(node: ast.stmt) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
