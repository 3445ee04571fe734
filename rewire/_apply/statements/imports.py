"""`from` imports, which hold copies of names that another module may bind anew."""

import ast
import sys
from typing import Any

from rewire._apply.statements.context import Context
from rewire._compare.steps import Step
from rewire._load.summary import absolute
from rewire._runtime import raw


def is_star(step: Step) -> bool:
    return isinstance(step.node, ast.ImportFrom) and step.node.names[0].name == "*"


def modules_named(context: Context, node: ast.Import | ast.ImportFrom) -> list[str]:
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    package = context.scope.namespace.get("__package__")
    base = absolute("." * node.level + (node.module or ""), package)
    return [base, *(f"{base}.{alias.name}" for alias in node.names)] if base else []


def source_of(context: Context, step: Step) -> dict[str, Any]:
    assert isinstance(step.node, ast.ImportFrom)
    names = modules_named(context, step.node)
    module = sys.modules.get(names[0]) if names else None
    return raw.own_dict(module) if module is not None else {}


def exports(context: Context, source: dict[str, Any], *, before: bool = False) -> dict[str, Any]:
    """What a star import takes from a namespace: after the batch, or `before` it."""
    values = context.transaction.values
    if before:
        names = [*source, *values.remembered(source)]
        bound = {name: values.original(source, name, source.get(name)) for name in names}
    else:
        bound = {name: v for name, v in list(source.items()) if not values.is_removed(source, name)}
    public = bound.get("__all__", raw.MISSING)
    if not raw.is_exactly(public, list, tuple):
        public = [name for name in bound if type(name) is str and not name.startswith("_")]
    return {name: v for name in public if (v := bound.get(name, raw.MISSING)) is not raw.MISSING}


def updates(context: Context, step: Step) -> dict[str, Any]:
    """The names that an unchanged import has to bind anew. MISSING for one that goes away."""
    values = context.transaction.values
    if not isinstance(step.node, ast.ImportFrom) or not (values or values.published):
        return {}
    source = source_of(context, step)
    if is_star(step):
        return _star_updates(context, step, source)
    found = {}
    for alias in step.node.names:
        name, local = alias.name, alias.asname or alias.name
        if values.is_removed(source, name):
            reason = (
                f"`{name}` is gone from {source.get('__name__')}, so this import would now fail"
            )
            context.note(step, reason, "it keeps the old value until you change the import")
        elif values.is_marked(source, name, context.module.view) and name in source:
            if _still_holds(context, step, local, values.original(source, name, raw.MISSING)):
                found[local] = source[name]
    return found


def _still_holds(context: Context, step: Step, local: str, old: object) -> bool:
    """False if the importer has rebound the name, unless it did so from the imported value."""
    if raw.same_data(context.scope.original(local), old) or local in context.scope.written:
        return True
    later = [each for each in context.plan.new_binders.get(local, ()) if each.index > step.index]
    return bool(later) and (
        local in later[0].uses.deletes
        or any(
            local in each.uses.read_names
            for each in context.plan.new[step.index + 1 : later[0].index + 1]
        )
    )


def _star_updates(context: Context, step: Step, source: dict[str, Any]) -> dict[str, Any]:
    if not any(namespace is source for namespace, _ in context.transaction.values.published):
        return {}
    old, new = exports(context, source, before=True), exports(context, source)
    if source.get("__all__") is not None and not context.transaction.values.remembered(source):
        old = {
            name: value for name, value in old.items() if context.scope.get(name) is not raw.MISSING
        }
    overridden = _bound_after(context, step)
    found = {}
    for name in [*new, *(name for name in old if name not in new)]:
        value, current = new.get(name, raw.MISSING), context.scope.get(name)
        if current is value or name in overridden:
            continue
        if name not in old or current is raw.MISSING:
            if value is not raw.MISSING and (
                name not in old or name not in context.plan.old_binders
            ):
                found[name] = value
        elif value is not old[name] and _still_holds(context, step, name, old[name]):
            found[name] = value
    return found


def _bound_after(context: Context, step: Step) -> set[str]:
    """Names that later statements bind without regard to what they were."""
    names: set[str] = set()
    read: set[str] = set()
    for later in context.plan.new[step.index + 1 :]:
        if is_star(later):
            names.update(exports(context, source_of(context, later)).keys() - read)
        elif not later.parent:
            read |= later.uses.read_names
            names |= later.binds - read
    return names


def from_a_star(context: Context, name: str) -> Any:
    """The value that the body's star imports give a name, or MISSING."""
    for step in reversed(context.plan.new):
        if is_star(step) and context.is_taken(step):
            value = exports(context, source_of(context, step)).get(name, raw.MISSING)
            if value is not raw.MISSING:
                return value
    return raw.MISSING
