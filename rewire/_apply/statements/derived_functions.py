"""Brings up to date what a function's decorators, or a call, built and registered."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import FunctionType

from rewire._apply.derived.comparison import merge_for, real_conflicts
from rewire._apply.derived.merge import KEEP, Merge
from rewire._apply.derived.registrations import ENTRY, Registrations, move_last_entries
from rewire._apply.derived.trial import Trial
from rewire._apply.statements.bindings import Bindings
from rewire._apply.statements.context import Context
from rewire._apply.statements.def_statement import DefStatement
from rewire._apply.statements.derived_values import announce, count_as_followed, perform, try_again
from rewire._apply.statements.entry_order import place_new_entries
from rewire._diff import groups
from rewire._diff.source import FunctionNode
from rewire._diff.steps import Step
from rewire._model import parts, raw


def follow_decorators(context: Context, step: Step, bindings: Bindings) -> bool:
    """Merge what the unedited decorators of a `def` make of it now.

    Return whether they have to be applied again instead.
    """
    definition = DefStatement(context, step)
    baseline = context.module.baselines.of(step.twin.node if step.twin else None)
    if baseline is None or len(context.plan.new_binders[min(step.binds)]) > 1:
        return definition.is_edited_but_has_no_prologue()
    (name,) = step.binds
    function, held = definition.function(), context.scope.get(name)
    keeps_its_defaults = not definition.needs_new_signature()
    owners = [each for each in (function, held) if each is not None and not raw.is_plain(each)]
    bindings.prepare(step)
    new = try_again(context, [step], owners)
    if not new.succeeded:
        return definition.is_edited_but_has_no_prologue()

    def plan(base: Trial, latest: Trial) -> tuple[Merge, object]:
        merge = merge_for(base, latest, context.swap.finder.functions)
        if function and base.function and latest.function:
            merge.likeness.identify(base.function, function)
            merge.likeness.identify(latest.function, function)
            merge.fields(vars(base.function), vars(latest.function), function, name)
            if keeps_its_defaults:
                _merge_defaults(merge, base.function, latest.function, function)
        value = merge.value(*base.values.values(), latest.values[name], held, name)  # type: ignore[call-arg]
        Registrations(merge, owners).follow(base.writes, latest.writes)
        return merge, value

    def control() -> Merge | None:
        again = try_again(context, [step], owners)
        return plan(new, again)[0] if again.succeeded else None

    merge, value = plan(baseline.trial, new)
    if conflicts := real_conflicts(merge, control):
        # An entry with compiled parts cannot be compared, and so has to be replaced whole.
        if all(path.startswith(ENTRY) and not merge.conflicts[path] for path in conflicts):
            if function and definition.is_declared_otherwise():
                context.transaction.report.withdraw_notes(function)
                return True
        return definition.is_edited_but_has_no_prologue()
    has_changed = perform(context, merge)
    place_new_entries(context, step, new.writes, but=(w.holder for w in baseline.trial.writes))
    if value is not KEEP:
        bindings.bind(step, {name: merge.adopt(value)})
    elif has_changed and merge.changed:
        announce(context, merge, name)
    if has_changed or value is not KEEP:
        context.report(step, "changed")
    if function:
        context.transaction.report.withdraw_notes(function)
    count_as_followed(context, [step], new)
    return False


def _merge_defaults(
    merge: Merge, base: FunctionType, new: FunctionType, live: FunctionType
) -> None:
    """Merge what calls have computed for a signature. A literal is the same in both trials."""
    path = f"a default of {live.__qualname__}"
    versions = [each.__defaults__ or () for each in (base, new, live)]
    if len(set(map(len, versions))) == 1:
        merged = [merge.value(a, b, held, path) for a, b, held in zip(*versions, strict=True)]
        if any(value is not KEEP for value in merged):
            pairs = zip(merged, versions[2], strict=True)
            merge.set_field(live, "__defaults__", tuple(h if v is KEEP else v for v, h in pairs))
    before, after = ({"__kwdefaults__": each.__kwdefaults__} for each in (base, new))
    merge.fields(before, after, live, path)


def take_back(context: Context, old: Step | None) -> list[tuple[object, int]]:
    """Remove what an old statement has registered. Return where each entry was."""
    baseline = context.module.baselines.of(old.node if old else None)
    if old is None or baseline is None or len(baseline.nodes) > 1:
        return []
    if old.node in context.undone_statements:
        return []
    is_value = groups.is_simple_assignment(old)
    if is_value and old.twin and not old.twin.changed:
        return []
    base, functions = baseline.trial, context.swap.finder.functions
    merge = merge_for(base, None, functions)
    owners = [context.scope.original(name) for name in old.binds]
    if base.function and type(function := merge.adopt(base.function)) is FunctionType:
        merge.likeness.identify(base.function, function)
        owners.append(function)
    registrations = Registrations(merge, [each for each in owners if not raw.is_plain(each)])
    if is_value:
        registrations.takes_only_owners = True
        for name in old.binds:
            merge.likeness.identify(base.values[name], context.scope.original(name))
    registrations.follow(base.writes, ())
    merge.perform(context.transaction.journal)
    has_only_wrapped = isinstance(old.node, FunctionNode) and not base.writes
    if (registrations.places or has_only_wrapped) and not registrations.leaves_something:
        context.undone_statements.add(old.node)
    return registrations.places


@contextmanager
def replacing_entries(context: Context, step: Step) -> Iterator[None]:
    """Take back what a statement's old form registered, and put the block's entries there."""
    if step.twin:
        vacant = take_back(context, step.twin)
    else:  # it may stand where one was deleted, as after a change of its name
        above = context.plan.new[step.index - 1].twin if step.index else None
        vacant = context.vacant_places.pop(above.index + 1 if above else 0, [])
    places = {id(holder): (holder, at) for holder, at in reversed(vacant)}
    sizes = {
        key: kind.__len__(holder)
        for key, (holder, _) in places.items()
        if (kind := parts.container_kind(holder))
    }
    user_code = context.transaction.user_code
    earlier = user_code.last_observation
    yield
    for key, size in sizes.items():
        holder, at = places[key]
        move_last_entries(context.transaction.journal, holder, size, at)
    if (observation := user_code.last_observation) and observation is not earlier:
        place_new_entries(context, step, observation.writes, but=(h for h, _ in places.values()))
