"""Carries the edit of an attribute's initial value to the instances that still hold the old one."""

import ast
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rewire._apply.classes.fields import initial, instances
from rewire._apply.classes.fields.recipes import ADVICE
from rewire._apply.derived.baselines import may_hold_a_resource
from rewire._apply.derived.likeness import Likeness
from rewire._apply.derived.trial import Place, run_trial
from rewire._apply.functions.swap import CodeSwap
from rewire._apply.journal import effects
from rewire._diff.fingerprints import as_statement
from rewire._diff.names import uses_of
from rewire._model import parts, raw
from rewire._model.notes import Code
from rewire._runtime import fragments
from rewire._runtime.history import Build


@dataclass
class InitialValueEdit:
    """An attribute whose initial value may change, with what the old code makes of it."""

    cls: type
    name: str
    new: initial.InitialValue
    is_rewritten: bool
    base: Any

    def apply(self, swap: CodeSwap) -> None:
        transaction, likeness = swap.transaction, Likeness()
        transaction.user_code.show_new_code()
        value = _evaluate(swap.build, self.new.alone)
        if value is raw.MISSING or self.base is raw.MISSING:
            if (self.is_rewritten or self._reads_new_data(swap)) and self._has_holders(swap):
                self._note(swap, "instances that were made before this edit keep its old value")
            return
        if likeness.are_alike(self.base, value):
            return

        def new_value(instance: object) -> object:
            return value if raw.is_plain(value) else _evaluate(swap.build, self.new.alone)

        def is_old_value(held: object) -> bool:
            return likeness.are_alike(self.base, held)

        kept = instances.carry_initial_value(
            transaction, self.cls, self.name, is_old_value, new_value
        )
        old_kind, new_kind = type(self.base), type(value)
        if raw.name_of(old_kind) != raw.name_of(new_kind) and not raw.is_plain(value):
            if any(type(each) is old_kind for each in kept):
                reason = (
                    f"instances that have changed it keep their {raw.name_of(old_kind)}, "
                    f"where new ones get a {raw.name_of(new_kind)}"
                )
                self._note(swap, reason)

    def _reads_new_data(self, swap: CodeSwap) -> bool:
        """Tell whether it was computed from a global to which the batch has given other data."""
        namespace, uses = swap.history.namespace, uses_of(self.new.written)
        changed = {name for home, name in swap.transaction.values.published if home is namespace}
        names = uses.read_names - {path[0] for path in uses.calls if len(path) == 1}
        return any(not callable(namespace.get(name, id)) for name in names & changed)

    def _has_holders(self, swap: CodeSwap) -> bool:
        return instances.any_is(swap.transaction, self.cls, lambda own: self.name in own)

    def _note(self, swap: CodeSwap, reason: str) -> None:
        name, filename = f"{raw.qualified_name(self.cls)}.{self.name}", swap.plan.new.filename
        note = Code.OLD_INSTANCES.note(name, filename, self.new.line, reason, ADVICE)
        swap.transaction.report.note(note)


def find_edits(
    build: Build,
    cls: type,
    old: initial.InitialValues,
    new: initial.InitialValues,
    is_suspect: Callable[[tuple[Any, ...]], bool],
) -> list[InitialValueEdit]:
    """Evaluate, with the old code, each initial value that is edited or reads a suspect."""
    names = old.may_differ_from(new) | new.may_differ_from(old) | old.reading(is_suspect)
    before = old.of(names)
    after = before if new is old else new.of(names)
    edits = []
    for name in before.keys() & after.keys():
        first, second = before[name], after[name]
        forms = [as_statement([each.written, each.alone]) for each in (first, second)]
        is_rewritten = forms[0] != forms[1]
        if is_rewritten or any(map(is_suspect, uses_of(first.alone or first.written).reads)):
            base = _evaluate(build, first.alone)
            edits.append(InitialValueEdit(cls, name, second, is_rewritten, base))
    return sorted(edits, key=lambda edit: edit.new.line)


def _evaluate(build: Build, expression: ast.expr | None) -> Any:
    """Return what an expression gives in a trial. MISSING if it does more than to compute that."""
    if expression is None or _names_a_resource(build, expression):
        return raw.MISSING
    assignment = ast.Assign([ast.Name("<value>", ast.Store())], expression)
    trial = run_trial(Place(build), [fragments.placed_at(assignment, expression)], ())
    value = trial.values.get("<value>", raw.MISSING)
    is_usable = trial.succeeded and not trial.has_effects_on_the_program
    return value if is_usable and not may_hold_a_resource([value]) else raw.MISSING


def _names_a_resource(build: Build, expression: ast.expr) -> bool:
    """Tell whether it calls a C class that may touch the world, which a trial would not see."""
    namespace = build.history.namespace
    callees = (raw.resolve(namespace.get(p[0]), p[1:]) for p in uses_of(expression).calls)
    return any(
        raw.is_a(c, type) and effects.is_worldly_class(parts.native_base(c)) for c in callees
    )
