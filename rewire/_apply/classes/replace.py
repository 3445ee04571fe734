"""Puts a new class in the place of one that CPython cannot change."""

import abc
import gc
import weakref
from typing import Any

from rewire._apply.classes import drafts, hooks, stores
from rewire._apply.classes.fields import late
from rewire._apply.classes.references import Rebasing, Redirection, set_class
from rewire._apply.journal.transaction import Transaction
from rewire._model import hierarchy, raw
from rewire._model.errors import Refusal

_set_bases = type.__dict__["__bases__"].__set__


def copy_of(
    cls: type,
    metaclass: Any,
    bases: tuple[type, ...],
    header: dict[str, Any] | None = None,
    *,
    slots: bool = True,
    more: tuple[str, ...] = (),
) -> type:
    """Make a class with the same attributes under another header. No hook hears of it."""
    attributes = {k: v for k, v in raw.class_dict(cls).items() if not drafts.is_layout(cls, v)}
    namespace = drafts.identity_of(cls) | (header or {})
    if "__slots__" in attributes and slots:
        namespace["__slots__"] = _addable((*drafts.real_slots(cls), *more), bases)
    else:
        attributes.pop("__slots__", None)
    # Its own metaclass may not fit the bases until a later edit of the batch.
    fits = all(hierarchy.derives_from(metaclass, type(base)) for base in bases)
    maker = metaclass if fits else metaclass_for(bases, type)
    is_abstract = hierarchy.derives_from(maker, abc.ABCMeta)
    create: Any = abc.ABCMeta.__new__ if is_abstract else type.__new__
    with hooks.muted(hooks.ancestors_of(bases)):
        copy: type = create(maker, cls.__name__, bases, namespace)
    if not fits:
        set_class(copy, metaclass)
    if not is_abstract:
        attributes.pop("_abc_impl", None)
        attributes.pop("__abstractmethods__", None)
    own = {name: raw.class_attribute(copy, name) for name in drafts.real_slots(cls)}
    attributes |= {name: v for name, v in own.items() if late.is_slot(v) and name not in attributes}
    for name, value in list(attributes.items()):
        if raw.is_a(value, late.Slot) and value.real:
            del attributes[name]
            if late.is_slot(own.get(name)):
                attributes[name] = late.Slot(name, value.recipe, own[name])
    stores.write(copy, attributes)
    return copy


def _addable(slots: tuple[str, ...], bases: tuple[type, ...]) -> tuple[str, ...]:
    inherited = {
        "__dict__": any(map(late.has_dict, bases)),
        "__weakref__": any(base.__weakrefoffset__ for base in bases),
    }
    inherited |= {name: True for base in bases for name in drafts.real_slots(base)}
    return tuple(name for name in slots if not inherited.get(name))


def replace(transaction: Transaction, old: type, new: type, *others: tuple[Any, Any]) -> None:
    """Give `new` the instances and subclasses of `old`, and every reference in reach.

    `others` are further objects, each with its successor.
    """
    transaction.heap.thaw()
    pairs: tuple[tuple[Any, Any], ...] = ((old, new),)
    rebasing: list[Rebasing] = []
    for subclass in hierarchy.descendants(old):
        successors = {id(before): after for before, after in pairs}
        bases = tuple(successors.get(id(base), base) for base in subclass.__bases__)
        if bases == subclass.__bases__:
            continue
        metaclass = metaclass_for(bases, _chosen_metaclass(subclass))
        if metaclass is type(subclass) and _can_take(subclass, bases):
            rebasing.append((subclass, subclass.__bases__, bases))
        elif not _is_leaving(transaction, subclass):  # or its instances would hold the edit back
            pairs += ((subclass, copy_of(subclass, metaclass, bases)),)
            transaction.journal.on_rollback(drafts.detach, pairs[-1][1])
    for before, after in pairs:
        _check_instances(before, after)
        _keep_registrations(before, after)
        transaction.journal.after_commit(_retire, before, after)
    Redirection(transaction, (*pairs, *others)).carry_out(rebasing)


def _is_leaving(transaction: Transaction, cls: type) -> bool:
    diff = stores.diff_of(transaction, cls)
    return bool(diff and not diff.new)


def metaclass_for(bases: tuple[type, ...], chosen: Any) -> Any:
    if not raw.is_a(chosen, type):
        return chosen
    for base in bases:
        if hierarchy.derives_from(type(base), chosen):
            chosen = type(base)
    return chosen


def _chosen_metaclass(cls: type) -> type:
    return type if type(cls) is metaclass_for(cls.__bases__, type) else type(cls)


def _can_take(cls: type, bases: tuple[type, ...]) -> bool:
    current = cls.__bases__
    try:
        stores.at_once([(_set_bases, cls, bases), (_set_bases, cls, current)])
    except TypeError:
        return False
    return True


def count_instances(cls: type) -> int:
    """Count instances, with those that the batch has made since it listed the heap."""
    return sum(type(each) is cls for each in gc.get_referrers(cls))


def _check_instances(old: type, new: type) -> None:
    if same_layout(old, new):
        return
    if count := count_instances(old):
        raise Refusal(
            f"`{raw.qualified_name(old)}` has {count} live instance{'s' * (count > 1)}, and the "
            "edit changes how instances are laid out in memory"
        )


def same_layout(old: type, new: type) -> bool:
    """Tell whether instances can change class, by the test that CPython applies to a new base."""
    try:
        with hooks.muted(raw.mro(old)):
            probe = type.__new__(
                drafts.bare_metaclass(type(old), type), "", (old,), {"__slots__": ()}
            )
    except TypeError:
        return False
    try:
        return _can_take(probe, (new,))
    finally:
        drafts.detach(probe)


def _keep_registrations(old: type, new: type) -> None:
    """Register the new class with the ABCs that hold the old one weakly, out of sight."""
    dump: Any = vars(abc)["_get_dump"]
    if weakref.getweakrefcount(old) <= 1:
        return
    for cls in stores.abstract_classes():
        if any(held() is old for held in dump(cls)[0]):
            abc.ABCMeta.register(cls, new)


def _retire(old: type, new: Any) -> None:
    """Make calls of the old class, which a running function may hold, go to the new one."""
    drafts.detach(old)
    stores.write(old, {"__new__": staticmethod(lambda _, /, *args, **kw: new(*args, **kw))})
