"""Brings up to date what metaclasses, `__init_subclass__` and decorators derive from a class."""

import ast
from collections.abc import Iterator
from types import FunctionType, MemberDescriptorType
from typing import Any

from rewire._apply.classes import stores
from rewire._apply.classes.edit import ClassEdit
from rewire._apply.derived.baselines import Baseline
from rewire._apply.derived.comparison import merge_for, real_conflicts
from rewire._apply.derived.likeness import NOT_DERIVED, Likeness
from rewire._apply.derived.merge import Merge
from rewire._apply.derived.registrations import Registrations
from rewire._apply.derived.trial import Trial
from rewire._apply.statements.context import Context
from rewire._apply.statements.derived_values import count_as_followed, perform, try_again
from rewire._apply.statements.entry_order import place_new_entries
from rewire._diff.source import statements
from rewire._diff.steps import Step
from rewire._model import parts, raw
from rewire._model.notes import Code, listed

_MOST_PARTS_NAMED = 3


def consumed_attributes(baseline: Baseline, cls: type) -> dict[str, Any]:
    """Return what the body had bound, for the names that a hook has taken out of the class."""
    bound = baseline.trial.observation.class_bodies.get(raw.qualified_name(cls), {})
    own = raw.class_dict(cls)
    return {name: v for name, v in bound.items() if name not in own and not name.endswith("__")}


def try_new_statement(context: Context, step: Step, baseline: Baseline, cls: type) -> Trial | None:
    """Make a draft of the edited class, if a merge with it can stand in for its hooks."""
    assert isinstance(step.node, ast.ClassDef)
    if context.scope.get(step.node.name) is not cls:  # a decorator has put something over it
        return None
    new, base = _try_again(context, step, cls), baseline.trial
    if not new.succeeded:
        context.module.baselines.add_obstacle(baseline.nodes[0], new.obstacle)
        return None
    is_draft = any(draft is new.values[step.node.name] for draft, _ in new.drafts)
    return new if base.class_attributes and new.class_attributes and is_draft else None


def _try_again(context: Context, step: Step, cls: type) -> Trial:
    with stores.without_deleted_attributes(context.transaction, cls):
        return try_again(context, [step], [cls])


def has_other_bases(base: Trial, new: Trial) -> bool:
    return not Likeness().are_alike(base.bases, new.bases)


def follow_hooks(
    context: Context, step: Step, baseline: Baseline, new: Trial, edit: ClassEdit
) -> bool:
    """Merge a new draft into the class, and tell whether that changed it."""
    cls, base = edit.cls, baseline.trial

    def control() -> Merge | None:
        again = _try_again(context, step, cls)
        return _plan(context, new, again, edit) if again.succeeded else None

    merge = _plan(context, base, new, edit)
    _drop_unrelated_conflicts(merge, baseline, edit)
    if conflicts := real_conflicts(merge, control):
        reason = (
            f"{listed(conflicts[:_MOST_PARTS_NAMED])} cannot be told from state, "
            "and stays as the old class statement made it"
        )
        edit.note(Code.STALE_CLASS_HOOK, reason, "if the edit bears on it, restart the program")
    for holder, name in merge.changed:
        if holder is cls and type(name) is str:
            edit.announce(name)
    has_changed = perform(context, merge)
    place_new_entries(context, step, new.writes, but=(write.holder for write in base.writes))
    count_as_followed(context, [step], new)
    context.module.executed.update(_run_with(step.node))
    return has_changed


def _run_with(node: ast.stmt) -> Iterator[ast.stmt]:
    """Yield a class statement, and those in its body and in the classes there."""
    yield node
    if isinstance(node, ast.ClassDef):
        for inner in statements(node.body, into_scopes=False):
            yield from _run_with(inner)


def _drop_unrelated_conflicts(merge: Merge, baseline: Baseline, edit: ClassEdit) -> None:
    """Forget the parts that cannot be compared, if the edit has nothing to do with them."""
    names, metaclass = set(baseline.unreached), type(edit.cls)
    is_native = metaclass is not type and parts.native_base(metaclass) is metaclass
    # What a metaclass in C keeps for itself is built from marked methods and declarations.
    if is_native and not edit.hints_changed and all(map(_is_ordinary, edit.changed.values())):
        names |= {n for n, v in raw.class_dict(edit.cls).items() if not parts.is_transparent(v)}
        names -= set(edit.names) - set(baseline.unreached)
    prefixes = tuple(f"{raw.qualified_name(edit.cls)}.{name}." for name in names)
    for path in [path for path in merge.conflicts if f"{path}.".startswith(prefixes)]:
        del merge.conflicts[path]


def _is_ordinary(value: object) -> bool:
    is_unmarked = type(value) is FunctionType and not vars(value)
    return is_unmarked or value is raw.MISSING or raw.is_plain(value)


def _plan(context: Context, base: Trial, new: Trial, edit: ClassEdit) -> Merge:
    cls, path = edit.cls, raw.qualified_name(edit.cls)
    merge = merge_for(base, new, context.swap.finder.functions)
    before, after = dict(base.class_attributes), dict(new.class_attributes)
    held = raw.class_dict(cls)
    # What the batch has stored already is the raw value of a statement, which no hook has seen.
    for name in [*edit.changed, *(["__annotations__"] if edit.hints_changed else [])]:
        if name in NOT_DERIVED or type(held.get(name)) is MemberDescriptorType:
            continue
        before.pop(name, None)
        value = after.pop(name, raw.MISSING)
        is_lingering = value is raw.MISSING and edit.changed.get(name) is raw.MISSING
        live = held.get(name, raw.MISSING)
        if not is_lingering:  # a metaclass has to hear of it, even if the value is the same
            is_alike = merge.likeness.are_alike(value, live, identify=True)
            merge.set_field(cls, name, live if is_alike else value)
    merge.fields(before, after, cls, path)
    Registrations(merge, [cls]).follow(base.writes, new.writes)
    return merge
