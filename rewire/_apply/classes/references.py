"""Makes all that refers to one object refer to another, by a search of the heap."""

import gc
import operator
import sys
import typing
import weakref
from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from itertools import chain, compress, repeat
from types import CellType, FunctionType, GenericAlias, MemberDescriptorType, UnionType
from typing import Any
from weakref import ref

from rewire._apply.classes import stores
from rewire._apply.journal.transaction import Transaction
from rewire._loading import registry
from rewire._model import hierarchy, raw
from rewire._runtime.atomic import Call

Rebasing = tuple[type, tuple[type, ...], tuple[type, ...]]  # a class, its old bases, its new

set_class = object.__dict__["__class__"].__set__
_ALIAS: Any = vars(typing)["_GenericAlias"]
_set_bases = type.__dict__["__bases__"].__set__
_set_cell = CellType.__dict__["cell_contents"].__set__


def instances_of(transaction: Transaction, cls: type) -> list[Any]:
    """Return the instances of a class and of its subclasses."""
    family = {id(each) for each in (cls, *hierarchy.descendants(cls))}
    heap = transaction.heap.objects()
    return list(compress(heap, map(family.__contains__, map(id, map(type, heap)))))


class Redirection:
    """Redirects references from old objects to successors, except in the tuples that pair them."""

    def __init__(self, transaction: Transaction, pairs: tuple[tuple[Any, Any], ...]) -> None:
        self.transaction = transaction
        self.pairs = pairs
        self._successors = {id(old): new for old, new in pairs}

    def carry_out(self, rebasings: list[Rebasing]) -> None:
        """Redirect everything, or raise TypeError if instances do not fit their new class.

        `super()` fails unless an instance, its class's bases and the `__class__` cell agree, so
        the search, those stores and the modules' names change in one step.
        """
        self.transaction.heap.thaw()
        found: list[Any] = []
        olds = tuple(old for old, _ in self.pairs)
        search = chain.from_iterable(map(gc.get_referrers, *([old] for old in olds)))
        calls: list[Call] = [(found.extend, search)]
        undo: list[Call] = []
        for old, new in self.pairs:
            if raw.is_a(old, type):
                moved: list[Any] = []
                calls += [
                    (moved.extend, _of_type(found, old)),
                    _call_for_each(set_class, moved, new),
                ]
                undo.append(_call_for_each(set_class, moved, old))
        cells: list[CellType] = []
        calls.append((cells.extend, _of_type(found, CellType)))
        for old, new in self.pairs:
            held: list[CellType] = []
            contents = map(operator.attrgetter("cell_contents"), cells)
            holding = compress(cells, map(operator.is_, contents, repeat(old)))
            calls += [(held.extend, holding), _call_for_each(_set_cell, held, new)]
            undo.append(_call_for_each(_set_cell, held, old))
        for module in registry.modules():
            for name, value in tuple(module.namespace.items()):
                if id(value) in self._successors:
                    calls.append((module.namespace.__setitem__, name, self.successor(value)))
                    undo.append((module.namespace.__setitem__, name, value))
        calls += [(_set_bases, cls, new) for cls, _, new in rebasings]
        undo += [(_set_bases, cls, old) for cls, old, _ in reversed(rebasings)]
        self.transaction.journal.on_rollback(stores.at_once, undo)
        stores.at_once(calls)
        self._redirect_holders(found)
        self._redirect_within_values()
        for old, new in self.pairs:
            self._redirect_weak_holders(old, new)

    def successor(self, value: Any) -> Any:
        """Return a value's successor. An immutable container is made anew if it holds one."""
        cls = type(value)
        if id(value) in self._successors:
            return self._successors[id(value)]
        if cls is str or cls is FunctionType:
            return value
        if cls is tuple or cls is frozenset:
            items = [self.successor(item) for item in value]
            return value if all(map(operator.is_, items, value)) else cls(items)
        is_alias = raw.is_a(value, _ALIAS)
        if cls is GenericAlias or cls is UnionType or is_alias:
            if (arguments := self.successor(value.__args__)) is not value.__args__:
                if cls is UnionType:
                    return reduce(operator.or_, arguments)
                return value.copy_with(arguments) if is_alias else value.__origin__[arguments]
        return value

    def _redirect_holders(self, holders: list[Any]) -> None:
        dicts = {id(each): each for each in holders if raw.is_a(each, dict)}
        for cls in hierarchy.classes_under(object):
            # A class caches its attributes, so its dict must not be changed behind its back.
            if dicts.pop(id(gc.get_referents(raw.class_dict(cls))[0]), None) is not None:
                self._redirect_attributes(cls)
        for holder in holders:
            if id(holder) in dicts:
                self._redirect_items(holder)
            elif type(holder) is list:
                self._redirect_list(holder)
            elif type(holder) is set:
                self.transaction.journal.protect_contents(holder)
                leaving = [item for item in holder if id(item) in self._successors]
                holder.difference_update(leaving)
                holder.update(map(self.successor, leaving))
            elif not raw.is_a(holder, type):
                self._redirect_fields(holder)

    def _redirect_items(self, table: dict[Any, Any]) -> None:
        if any(id(key) in self._successors for key in list(dict.keys(table))):
            items = [(self.successor(key), value) for key, value in list(dict.items(table))]
            cls = type(table)
            self.transaction.journal.protect_contents(table)
            stores.at_once([(cls.clear, table), (cls.update, table, dict(items))])
        for key, value in list(dict.items(table)):
            if (successor := self.successor(value)) is not value:
                self.transaction.journal.on_rollback(dict.__setitem__, table, key, value)
                dict.__setitem__(table, key, successor)

    def _redirect_list(self, items: list[Any]) -> None:
        """Redirect a list's items. One that holds both keeps only the earlier place."""
        self.transaction.journal.on_rollback(items.__setitem__, slice(None), tuple(items))
        for old, new in self.pairs:
            olds = [index for index, item in enumerate(items) if item is old]
            news = [index for index, item in enumerate(items) if item is new]
            for index in olds:
                items[index] = new
            if len(olds) == len(news) == 1 and raw.is_a(old, type):
                del items[max(*olds, *news)]

    def _redirect_fields(self, holder: object) -> None:
        self._redirect_items(raw.own_dict(holder))
        for cls in raw.mro(type(holder)):
            attributes = raw.class_dict(cls)
            if "__slots__" not in attributes:
                continue
            for slot in attributes.values():
                with suppress(AttributeError, TypeError):
                    if type(slot) is MemberDescriptorType:
                        if id(value := slot.__get__(holder)) in self._successors:
                            slot.__set__(holder, self.successor(value))
                            self.transaction.journal.on_rollback(slot.__set__, holder, value)

    def _redirect_attributes(self, cls: type) -> None:
        attributes = tuple(raw.class_dict(cls).items())
        changes = {name: new for name, old in attributes if (new := self.successor(old)) is not old}
        stores.store(self.transaction.journal, cls, changes)

    def _redirect_weak_holders(self, old: object, new: object) -> None:
        """Redirect weak containers, which are found through the callbacks of their references."""
        for held in weakref.getweakrefs(old):
            callback = held.__callback__ if raw.is_a(held, ref) else None
            defaults = (type(callback) is FunctionType and callback.__defaults__) or (None,)
            container: Any = defaults[0]() if type(defaults[0]) is ref else None
            if type(container) is weakref.WeakSet and new not in container:
                container.add(new)
                self.transaction.journal.on_rollback(container.discard, new)
            elif type(container) is weakref.WeakKeyDictionary and old in container:
                self.transaction.journal.protect_item(container, new)  # type: ignore[arg-type]
                container.setdefault(new, container[old])
            elif type(container) is weakref.WeakValueDictionary:
                self.transaction.journal.protect_item(container, held.key)  # type: ignore[arg-type]
                container[held.key] = new

    def _redirect_within_values(self) -> None:
        """Rebuild the tuples and aliases in watched modules, at which the search stops."""
        for module in registry.modules():
            self._redirect_items(module.namespace)
            for value in list(module.namespace.values()):
                self._redirect_definition(value, module.name)
            if not module.history:
                continue
            for dispatcher in module.history.dispatchers.values():
                self.transaction.journal.protect_contents(classes := dispatcher.classes)
                classes[:] = [ref(self.successor(c)) for held in classes if (c := held())]

    def _redirect_definition(self, value: Any, module: str) -> None:
        if type(value) is FunctionType:
            if (defaults := self.successor(value.__defaults__)) is not value.__defaults__:
                self.transaction.journal.set_attribute(value, "__defaults__", defaults)
            if sys.version_info < (3, 14):  # from then on, to read them is to run code
                self._redirect_items(value.__annotations__)
        elif raw.is_a(value, type) and raw.class_dict(value).get("__module__") == module:
            self._redirect_attributes(value)
            if type(hints := raw.class_dict(value).get("__annotations__")) is dict:
                self._redirect_items(hints)
            for member in list(raw.class_dict(value).values()):
                if type(member) is FunctionType:
                    self._redirect_definition(member, module)


def _of_type(values: list[Any], cls: type) -> Iterator[Any]:
    """Filter values by their exact type, lazily and all in C."""
    return compress(values, map(operator.is_, map(type, values), repeat(cls)))


def _call_for_each(setter: Any, targets: list[Any], value: object) -> Call:
    """Return one call of C code that gives the value to all that `targets` holds by then."""
    return list, map(setter, targets, repeat(value))
