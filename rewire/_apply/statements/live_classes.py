"""Finds the live classes that a class statement has made, and has each of them edited."""

import ast

from rewire._apply.classes import (
    decorators,
    positions,
)
from rewire._apply.functions.signatures import Unreachable
from rewire._apply.functions.swap import CodeSwap
from rewire._apply.statements.class_statement import ClassStatement, patches_to_undo
from rewire._apply.statements.context import Context, ModuleContext
from rewire._diff.steps import Step
from rewire._model import raw
from rewire._model.libraries import package_of
from rewire._model.notes import MAKE_ANEW, Code


def edit_class(context: Context, step: Step) -> bool:
    """Apply a class statement to the class that it made. False if that cannot be found."""
    assert step.twin and isinstance(step.node, ast.ClassDef)
    assert isinstance(step.twin.node, ast.ClassDef)
    swap = context.swap
    untouched = step.text == step.twin.text and not swap.plan.annotations_changed_form
    untouched = untouched and not patches_to_undo(context, step.node)
    untouched = untouched and not context.module.baselines.has_any_in(step.twin.node)
    if untouched and not (context.has_news and context.news(step.uses.reads | step.uses.hints)):
        return True
    definition = swap.plan.old.definition_of(step.twin.node)
    if definition is None:
        return False
    held = context.scope.original(step.node.name)
    classes = swap.finder.classes(definition)
    if not classes and _is_exported(context, step, held):
        classes = [held]
    if not classes:
        return False
    cls = held if any(held is each for each in classes) else _likeliest(classes)
    if step.twin.node.decorator_list and len(context.plan.old_binders[step.node.name]) == 1:
        cls = decorators.class_of_statement(cls)
    ClassStatement(context, cls, step.twin.node, step.node, step).apply()
    return True


def _likeliest(classes: list[type]) -> type:
    """Choose among the classes that one statement made.

    A decorator that adds slots makes a second class, and the first lingers as garbage.
    """
    return max(reversed(classes), key=lambda cls: "__slots__" in raw.class_dict(cls))


def _is_exported(context: Context, step: Step, held: object) -> bool:
    """Tell whether it is the statement's class, under the `__module__` that exports it."""
    assert isinstance(step.node, ast.ClassDef)
    name = step.node.name
    return (
        raw.is_a(held, type)
        and raw.qualified_name(held) == context.scope.prefix + name
        and context.first_holder(name) is step
        and package_of(held) == context.swap.history.module.name.partition(".")[0]
    )


def edit_local_classes(module: ModuleContext, swap: CodeSwap, outer: Context) -> None:
    """Edit the classes that calls of a function have made."""
    for diff in swap.plan.members.values():
        parent = diff.latest.definition.parent
        if not (diff.old and diff.new and parent and parent.kind == "function" and diff.edited):
            continue
        old, new = diff.old.node, diff.new.node
        if isinstance(old, ast.ClassDef) and isinstance(new, ast.ClassDef):
            for cls in list(swap.finder.classes(diff.old.definition)):
                try:
                    ClassStatement(outer, cls, old, new, None).apply()
                except Unreachable as missing:
                    reason = f"classes that were made before this edit never captured `{missing}`"
                    name, filename = raw.qualified_name(cls), swap.plan.new.filename
                    note = Code.OLD_CLASS.note(name, filename, new.lineno, reason, MAKE_ANEW)
                    swap.transaction.report.note(note, cls)
    positions.renumber(swap)
