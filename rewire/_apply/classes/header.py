"""Evaluates the bases and keywords of a class statement, and gives a class new ones."""

import ast
import copy
import typing
from typing import Any

from rewire._apply.classes import drafts, hooks, replace, stores
from rewire._apply.classes.edit import Header
from rewire._apply.classes.references import instances_of
from rewire._apply.functions.scope import Scope
from rewire._apply.journal.journal import Journal
from rewire._apply.journal.transaction import Transaction
from rewire._model import hierarchy, raw
from rewire._model.errors import Refusal
from rewire._runtime import fragments

_CHOSEN = "<metaclass>"
_FROM_THE_HEADER = ("__orig_bases__", "__type_params__")


def evaluate(scope: Scope, node: ast.ClassDef) -> Header:
    """Run the statement with an empty body, and a metaclass that only takes notes."""
    headers = []

    def record(_: str, bases: tuple[type, ...], namespace: dict[str, Any], **keywords: Any) -> None:
        metaclass = replace.metaclass_for(bases, keywords.pop(_CHOSEN, type))
        attributes = {name: namespace[name] for name in _FROM_THE_HEADER if name in namespace}
        headers.append(Header(metaclass, bases or (object,), keywords, attributes))

    objects: dict[str, object] = {}
    stub = copy.copy(node)
    stub.name, stub.body, stub.decorator_list = "<header>", [ast.Pass()], []
    stub.keywords = [
        *(ast.keyword(_CHOSEN if k.arg == "metaclass" else k.arg, k.value) for k in node.keywords),
        ast.keyword("metaclass", fragments.live(record, objects)),
    ]
    scope.scratch([stub], objects)
    return headers[0]


def rebase(transaction: Transaction, cls: type, header: Header) -> type:
    """Return the class that has the new header: `cls` itself, unless CPython refuses that."""
    _check_tuples(transaction, cls, header)
    if type(cls) is not header.metaclass or not rebase_in_place(
        transaction.journal, cls, header.bases
    ):
        cls = _replaced(transaction, cls, header)
    attributes = {name: header.attributes.get(name, raw.MISSING) for name in _FROM_THE_HEADER}
    if not hierarchy.derives_from(cls, typing.Generic):
        attributes["__parameters__"] = raw.MISSING
    stores.store(transaction.journal, cls, attributes)
    return cls


def _replaced(transaction: Transaction, cls: type, header: Header) -> type:
    successor = replace.copy_of(cls, header.metaclass, header.bases, header.attributes)
    if not replace.same_layout(cls, successor) and instances_of(transaction, cls):
        if (spaced := _with_spacer(transaction, cls, header)) is not None:
            drafts.detach(successor)
            successor = spaced
    if successor is not cls:
        transaction.journal.on_rollback(drafts.detach, successor)
        replace.replace(transaction, cls, successor)
    return successor


def _with_spacer(transaction: Transaction, cls: type, header: Header) -> type | None:
    """Put an empty class of the old layout first among the bases, to keep the instances.

    CPython compares layouts by the first base, and finds even `abc.ABC` unlike `object`.
    """
    has_base = cls.__base__ is not object
    spacer = drafts.layout_twin(cls.__bases__[0] if has_base else cls, "InstanceLayout")
    bases = (spacer, *(base for base in header.bases if base is not object))
    if spacer.__bases__ != (object,) or (
        has_base and not rebase_in_place(transaction.journal, cls, bases)
    ):
        return None
    if has_base and type(cls) is header.metaclass:
        return cls
    try:
        return replace.copy_of(cls, header.metaclass, bases, header.attributes)
    except TypeError:
        return None


def rebase_in_place(journal: Journal, cls: type, bases: tuple[type, ...]) -> bool:
    current = cls.__bases__
    try:
        if bases != current:
            drafts.set_bases(cls, bases)
            journal.on_rollback(drafts.set_bases, cls, current)
    except TypeError:
        return False
    return True


def _check_tuples(transaction: Transaction, cls: type, header: Header) -> None:
    """Refuse other fields for live tuples, whose items would stay where they are."""
    if hierarchy.derives_from(cls, tuple):
        found = [raw.class_attribute(base, "_fields") for base in header.bases]
        fields = next((each for each in found if each is not raw.MISSING), raw.MISSING)
        if fields != stores.inherited(cls, "_fields") and instances_of(transaction, cls):
            raise Refusal(f"`{cls.__name__}` has live instances, and a tuple's items cannot change")


def call_init_subclass(
    transaction: Transaction, cls: type, known: tuple[type, ...], keywords: dict[str, Any]
) -> None:
    """Tell the ancestors that are new to a class of it and of its subclasses."""
    gained = [base for base in raw.mro(cls)[1:] if not any(base is each for each in known)]
    stores.protect(transaction.journal, cls)
    hooks.call_init_subclass(cls, known, keywords)
    if any("__init_subclass__" in raw.class_dict(base) for base in gained):
        for subclass in hierarchy.descendants(cls):
            stores.protect(transaction.journal, subclass)
            others = [base for base in raw.mro(subclass) if not any(base is g for g in gained)]
            hooks.call_init_subclass(subclass, others, {})
