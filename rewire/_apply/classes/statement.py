"""Editing a class in place: run what changed in its body, then store the results in it."""

import abc
import ast

from rewire._apply.classes.edit import ClassEdit, Header
from rewire._apply.classes.kinds.base import Kind
from rewire._apply.classes.scope import ClassScope
from rewire._apply.code.swap import CodeSwap
from rewire._apply.statements.context import Context, ModuleContext
from rewire._apply.statements.walker import Walker
from rewire._compare import fingerprints
from rewire._compare.steps import BodyPlan, Step
from rewire._errors import Refusal
from rewire._events import Statement


def edit_class(context: Context, step: Step) -> bool:
    """A class statement that has run. False if the class that it made cannot be found."""
    assert step.twin and isinstance(step.node, ast.ClassDef)
    assert isinstance(step.twin.node, ast.ClassDef)
    swap = context.swap
    untouched = step.text == step.twin.text and not swap.plan.annotations_changed_form
    if untouched and not (context.has_news and context.news(step.uses.reads | step.uses.hints)):
        return True
    definition = swap.plan.old.definition_of(step.twin.node)
    if definition is None:
        return False
    held = context.scope.original(step.node.name)
    classes = swap.finder.classes(definition)
    cls = held if any(held is each for each in classes) else classes[-1] if classes else None
    if cls is None:
        return False
    _edit(context.module, swap, cls, step.twin.node, step.node, context)
    return True


def edit_local_classes(module: ModuleContext, swap: CodeSwap, outer: Context) -> None:
    """Classes that calls of a function have made."""
    for diff in swap.plan.members.values():
        parent = diff.latest.definition.parent
        if not (diff.old and diff.new and parent and parent.kind == "function" and diff.edited):
            continue
        old, new = diff.old.node, diff.new.node
        if isinstance(old, ast.ClassDef) and isinstance(new, ast.ClassDef):
            if fingerprints.as_statement(old) != fingerprints.as_statement(new):
                for cls in list(swap.finder.classes(diff.old.definition)):
                    _edit(module, swap, cls, old, new, outer)


def _edit(
    module: ModuleContext,
    swap: CodeSwap,
    cls: type,
    old: ast.ClassDef,
    new: ast.ClassDef,
    outer: Context,
) -> None:
    transaction, plan = swap.transaction, swap.plan
    definition = plan.new.definition_of(new)
    assert definition
    transaction.place = Statement(plan.new.filename, new.lineno, plan.new.headline(new))
    if fingerprints.header(old) != fingerprints.header(new) or (
        fingerprints.decorators(old) != fingerprints.decorators(new)
    ):
        raise Refusal(f"the bases, keywords or decorators of `{new.name}` changed")
    kinds = [kind for each in transaction.participants for kind in each.kinds]
    kind = next((kind for kind in kinds if kind.claims(cls)), Kind())
    scope = ClassScope(swap, cls, new, kind.declared(cls))
    body = BodyPlan(plan.old, old.body, plan.new, new.body)
    Walker(Context(module, scope, body, outer)).run()
    header = Header(type(cls), cls.__bases__, {}, {})
    old_names = [scope.stored_name(name) for name in body.old_binders]
    names = [scope.stored_name(name) for name in body.new_binders]
    edit = ClassEdit(scope, old, module.view.run, lambda: header, old_names, names)
    if "__slots__" in edit.changed:
        raise Refusal(f"the `__slots__` of `{new.name}` changed")
    if edit.changed or edit.hints_changed:
        kind.apply(edit)
        transaction.classes.append(cls)
        abc.update_abstractmethods(cls)
