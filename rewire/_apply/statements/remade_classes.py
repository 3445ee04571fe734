"""Runs a class statement as a new one, where no store into the live class would do."""

import ast

from rewire._apply.classes import (
    drafts,
    hooks,
    replace,
    revival,
)
from rewire._apply.derived.trial import Trial
from rewire._apply.statements.context import Context
from rewire._diff import fingerprints
from rewire._diff.names import uses_of
from rewire._diff.source import FunctionNode
from rewire._diff.steps import BodyPlan, Step, annotation
from rewire._model import hierarchy, parts, raw
from rewire._model.errors import Refusal
from rewire._model.notes import MAKE_ANEW, Code


def has_fields_as_slots(cls: type, body: BodyPlan, draft: Trial | None) -> bool:
    """Tell whether a metaclass makes slots of the fields, and so keeps their defaults elsewhere."""
    if "__slots__" in body.new_binders or not hooks.metaclass_hooks(cls):
        return False
    declared = {*body.old_binders, *body.new_binders}
    declared |= {hint[0] for step in body.old + body.new if (hint := annotation(step))}
    made = [cls, *(draft.values.values() if draft else ())]
    family = (base for each in made for base in raw.mro(each))
    return any(declared.intersection(drafts.real_slots(each)) for each in family)


def fields_differ(context: Context, old: ast.ClassDef, new: ast.ClassDef) -> bool:
    """Tell whether more than the methods and the docstring of a class has changed."""
    before, after = (
        [step for step in node.body if not isinstance(step, FunctionNode | ast.Expr)]
        for node in (old, new)
    )
    if fingerprints.as_statement(before) != fingerprints.as_statement(after):
        return True
    return bool(context.news(uses_of(*after).reads, items=False))


def remake(
    context: Context,
    step: Step | None,
    cls: type,
    old: ast.ClassDef,
    new: ast.ClassDef,
    *,
    in_place: bool = True,
) -> None:
    """Run the statement, and have the class take over the result or, if it must, give way to it."""
    name, transaction, services = new.name, context.transaction, context.module.classes
    if step is None or context.limits.is_frozen(step):
        raise Refusal(f"the metaclass of `{name}` has to run, and its statement cannot run again")
    if not in_place and hierarchy.descendants(cls):
        raise Refusal(f"the metaclass of `{name}` has laid out its subclasses by the old fields")
    with context.record.recording(step):
        context.scope.execute([new], {}, step.binds)
    successor = context.scope.get(name)
    if not raw.is_a(successor, type):
        raise Refusal(f"`{name}` has another metaclass, and no longer makes a class")
    transaction.journal.on_rollback(drafts.detach, successor)
    if in_place:
        revival.revive(transaction, services.adapters, cls, old, successor, new)
    else:
        replace.replace(transaction, cls, successor)
        if parts.native_base(type(cls)) is not type:  # no search of the heap sees into C code
            reason = "it is made anew, and compiled objects that hold it keep the old class"
            note = Code.OLD_CLASS.note(name, step.source.filename, new.lineno, reason, MAKE_ANEW)
            transaction.report.note(note, successor)
    if raw.is_a(held := context.scope.get(name), type):
        revival.serve_revived(context.swap, services.adapters, held, old, new)
    transaction.edits.classes.append(held)
    context.report(step, "changed")
