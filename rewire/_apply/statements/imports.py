"""`from` imports, which hold copies of names that another module may bind anew."""

import ast
import sys
from typing import Any

from rewire._apply.statements.context import Context
from rewire._diff.steps import Step
from rewire._loading.summary import absolute
from rewire._model import raw
from rewire._model.notes import Code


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
    """Return what a star import takes from a namespace: after the batch, or `before` it."""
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


def declare_stars(context: Context) -> None:
    """Tell the plan what each star import binds, which its text does not say."""
    plan = context.plan
    for steps, before in ((plan.old, True), (plan.new, False)):
        for step in filter(is_star, steps):
            source = source_of(context, step)
            names = set(exports(context, source, before=before))
            if before and context.scope.is_rerun:
                names |= exports(context, source).keys() & context.scope.earlier.keys()
            plan.declare(step, names)


def settle_old(context: Context, step: Step) -> None:
    """Update the modules that a statement imported, as a fresh start would run them here."""
    for each in (step, *step.descendants()):
        if isinstance(each.node, ast.Import | ast.ImportFrom) and context.record.ran(each.twin):
            context.module.imports.settle(modules_named(context, each.node))
            if is_star(each):
                context.plan.declare(each, exports(context, source_of(context, each)))


def run_star(context: Context, step: Step) -> dict[str, Any]:
    """Run a new star import, and return what it binds without the names that the batch removes."""
    context.scope.scratch([step.node], {})
    source = source_of(context, step)
    taken = exports(context, source)
    assert isinstance(step.node, ast.ImportFrom)
    with context.scope.running(step.node, binding=True):
        module = sys.modules[modules_named(context, step.node)[0]]
        lazy = [name for name in getattr(module, "__all__", ()) if name not in source]
        taken |= {name: getattr(module, name) for name in lazy}
    context.plan.declare(step, taken)
    return taken


def reject_removed_names(context: Context, step: Step) -> None:
    if isinstance(step.node, ast.ImportFrom):
        source = source_of(context, step)
        for alias in step.node.names:
            if context.transaction.values.is_removed(source, alias.name):
                with context.scope.running(step.node, binding=False):
                    module = source.get("__name__")
                    raise ImportError(f"cannot import name {alias.name!r} from {module!r}")


def _is_the_programs(context: Context, name: str) -> bool:
    """Tell whether a function has set the name, which on a fresh start it does after an import."""
    scope = context.scope
    return scope.original(name) is not raw.MISSING and name not in context.plan.old_binders


def updates(context: Context, step: Step) -> dict[str, Any]:
    """Return the names that an unchanged import has to bind anew."""
    values = context.transaction.values
    if not isinstance(step.node, ast.ImportFrom) or not (values or values.published):
        return {}
    assert step.twin
    source, found = source_of(context, step), {}
    pairs = [(alias.name, alias.asname or alias.name) for alias in step.node.names]
    if is_star(step):
        pairs = [(name, name) for name in sorted(step.binds)]
        gained = {n for n in step.binds - step.twin.binds if not _is_the_programs(context, n)}
        published = {name for origin, name in values.published if origin is source}
        if "__all__" in published or not published.isdisjoint(step.binds):
            gained |= {name for name in step.binds if context.scope.get(name) is raw.MISSING}
        found = {name: source[name] for name in sorted(gained) if name in source}
    for name, local in pairs:
        if values.is_removed(source, name):
            reason = f"`{name}` is gone from {source.get('__name__')}, so this import would fail"
            advice = "it keeps the old value until you change the import"
            context.note(Code.MISSING_NAME, step, reason, advice)
        elif values.is_marked(source, name, context.module.view) and name in source:
            old = values.original(source, name, raw.MISSING)
            rebound_by_the_program = (
                context.first_holder(local) is step
                and local not in context.scope.written
                and local not in context.scope.earlier
                and not raw.same_data(context.scope.get(local), old)
            )
            if not (rebound_by_the_program or _is_the_programs(context, local)):
                found[local] = source[name]
    return found
