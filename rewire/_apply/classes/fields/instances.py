"""Finds the instances that an edit of a class concerns, and gives them new initial values."""

from collections.abc import Callable, Collection
from typing import Any

from rewire._apply.classes import stores
from rewire._apply.classes.references import instances_of
from rewire._apply.journal.observation import Abandoned, Observation
from rewire._apply.journal.transaction import Transaction
from rewire._bytecode import usage
from rewire._model import parts, raw

_LONGEST_FACTORY = 0.5  # seconds
_MOST_REPLACED_PARTS = 20_000


def old_instances(transaction: Transaction, cls: type) -> list[Any]:
    """Return the instances that the batch has neither made, merged nor replaced."""
    found = instances_of(transaction, cls)
    if found:
        known = _ids_reachable_from(transaction.values.bound_or_replaced())
        found = [each for each in found if id(each) not in known]
    return [each for each in found if id(each) not in transaction.edits.merged]


def exist(transaction: Transaction, cls: type) -> bool:
    """Tell whether the program still holds an old instance."""
    return any_is(transaction, cls, lambda own: True)


def are_keys(transaction: Transaction, cls: type) -> bool:
    """Tell whether a set or a dict finds an old instance by its contents."""
    return bool(_ids_of_keys(transaction, old_instances(transaction, cls)))


def lack(transaction: Transaction, cls: type, name: str) -> bool:
    """Tell whether an instance that the program still holds is without an attribute."""
    return any_is(transaction, cls, lambda own: name not in own)


def any_is(transaction: Transaction, cls: type, test: Callable[[dict[str, Any]], bool]) -> bool:
    """Tell whether the attributes of some old instance, which is no garbage, pass a test."""

    def any_passes() -> bool:
        return any(test(parts.fields(each)) for each in old_instances(transaction, cls))

    if not any_passes():
        return False
    transaction.heap.collect()
    return any_passes()


def carry_initial_value(
    transaction: Transaction,
    cls: type,
    name: str,
    is_old_value: Callable[[Any], bool],
    new_value: Callable[[Any], object],
) -> list[Any]:
    """Give the new value to each instance that still holds the old. Return the other values."""
    others = []
    instances = [
        e for e in old_instances(transaction, cls) if not _is_set_below(type(e), cls, name)
    ]
    keys = _ids_of_keys(transaction, instances)
    for instance in instances:
        held = parts.get_field(instance, name)
        if id(instance) not in keys and is_old_value(held):
            transaction.journal.on_rollback(parts.set_field, instance, name, held)
            parts.set_field(instance, name, new_value(instance))
        elif held is not raw.MISSING:
            others.append(held)
    return others


def carry_default(
    transaction: Transaction,
    cls: type,
    name: str,
    old: Callable[[Any], Any],
    new: Callable[[Any], Any],
) -> None:
    """Do that for a field after all statements, if its defaults only compute plain data."""
    before, after = _computed(old), _computed(new)

    def is_old_value(held: object) -> bool:
        return raw.same_data(held, before, containers=True)

    if before is not raw.MISSING and after is not raw.MISSING and not is_old_value(after):
        transaction.journal.defer(carry_initial_value, transaction, cls, name, is_old_value, new)


def _computed(default: Callable[[Any], Any]) -> Any:
    observation = Observation(_LONGEST_FACTORY, is_trial=True)
    try:
        with observation.observing():
            value = default(None)
    except (Abandoned, Exception):
        value = raw.MISSING
    observation.undo()
    return raw.MISSING if observation.writes or observation.obstacle else value


def _is_set_below(subclass: type, cls: type, name: str) -> bool:
    """Tell whether a class between the two gives the attribute an initial value of its own."""
    for each in raw.mro(subclass):
        if each is cls:
            break
        code = getattr(raw.class_dict(each).get("__init__"), "__code__", None)
        is_generated = code is None or code.co_filename.startswith("<")
        if name in (stores.annotations_of(each) if is_generated else usage.stored_attributes(code)):  # type: ignore[arg-type]
            return True
    return False


def _ids_of_keys(transaction: Transaction, instances: list[Any]) -> Collection[int]:
    """Return the instances that a set or dict finds by their contents, which must not change."""
    methods = ((each, raw.class_attribute(type(each), "__hash__")) for each in instances)
    hashed = {id(each) for each, method in methods if method not in (None, object.__hash__)}
    if not hashed:
        return ()
    tables = (v for v in transaction.heap.objects() if raw.is_exactly(v, dict, set, frozenset))
    return {key for table in tables for key in hashed.intersection(map(id, list(table)))}


def _ids_reachable_from(values: list[Any]) -> set[int]:
    seen: set[int] = set()
    while values and len(seen) < _MOST_REPLACED_PARTS:
        value = values.pop()
        if id(value) in seen or (callable(value) and not raw.own_dict(value)):
            continue
        if not (raw.is_plain(value) or raw.is_module(value) or raw.is_a(value, type)):
            seen.add(id(value))
            if parts.container_kind(value) or raw.is_a(value, tuple):
                values += parts.items(value)
    return seen
