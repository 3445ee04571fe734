"""Has a class take over what a new run of its statement has made, as after a move."""

import ast
from collections.abc import Hashable
from types import MemberDescriptorType

from rewire._apply.classes import drafts, hooks, replace, stores
from rewire._apply.classes.adapters import Adapters, abstract
from rewire._apply.classes.edit import ClassEdit, Header
from rewire._apply.classes.fields import backfill, late, serving
from rewire._apply.classes.header import rebase_in_place
from rewire._apply.classes.references import instances_of
from rewire._apply.classes.scope import ClassScope
from rewire._apply.functions.swap import CodeSwap
from rewire._apply.journal.transaction import Transaction
from rewire._diff import fingerprints
from rewire._diff.names import mangled, uses_of
from rewire._diff.source import ScopeNode
from rewire._model import hierarchy, raw

Body = dict[str, Hashable]  # for each name that a class body binds, the statements that do so


def revive(
    transaction: Transaction,
    adapters: Adapters,
    cls: type,
    old: ast.ClassDef,
    donor: type,
    new: ast.ClassDef,
) -> None:
    """Make `cls` what a new run of its class statement has made `donor`, but for its state.

    The old class is the one that lives on if it can, since no search finds all that holds it.
    """
    old_body, body = body_of(old), body_of(new)
    adapter = adapters.for_class(donor)
    old_adapter = adapters.for_class(cls)
    declared = adapter.declared(donor) | old_adapter.declared(cls)
    attributes, given = dict(raw.class_dict(cls)), dict(raw.class_dict(donor))
    state = {
        name: value
        for name, value in attributes.items()
        if old_body.get(name) == body.get(name)
        and (name in body or (name not in given and adapter is old_adapter))
        and _is_state(name, value)
        and name not in declared
    }
    if type(cls) is not type(donor) or not _take_shape(transaction, cls, donor):
        stores.store(transaction.journal, donor, state)
        replace.replace(transaction, cls, donor)
        return
    others = adapter.counterparts(transaction, cls, donor)
    gone = {n: raw.MISSING for n, value in attributes.items() if not drafts.is_layout(cls, value)}
    gone = {name: v for name, v in gone.items() if not late.is_slot(attributes[name])}
    taken = {name: value for name, value in given.items() if not drafts.is_layout(donor, value)}
    if not late.has_dict(cls):
        wanted = (name for name, value in given.items() if type(value) is MemberDescriptorType)
        taken |= {
            n: late.Slot(n, None)
            for n in wanted
            if not late.is_slot(attributes.get(n)) and n not in taken
        }
    stores.store(transaction.journal, cls, gone | taken | state)
    replace.replace(transaction, donor, cls, *others)
    adapter.adopted(transaction, cls)
    abstract.refresh(transaction.journal, cls, lost=True)


def _take_shape(transaction: Transaction, cls: type, donor: type) -> bool:
    slots, wanted = (raw.class_dict(each).get("__slots__") for each in (cls, donor))
    bases, new_bases = cls.__bases__, donor.__bases__
    fields = raw.class_attribute(cls, "_fields")
    if new_bases == (tuple,) and raw.same_data(fields, raw.class_attribute(donor, "_fields")):
        # A subclass of `namedtuple(...)` has become a `NamedTuple`. Its instances keep their dict.
        new_bases = bases if bases == new_bases else (drafts.layout_twin(tuple, "InstanceLayout"),)
    elif slots != wanted:
        # Instances cannot change their layout, but other slots can be kept beside them.
        has_room = late.has_dict(cls) or not late.has_dict(donor)
        if not has_room or replace.same_layout(cls, donor) or not instances_of(transaction, cls):
            return False
        if replace.count_instances(donor):
            return False
    return rebase_in_place(transaction.journal, cls, new_bases)


def body_of(node: ast.ClassDef) -> Body:
    body: Body = {}
    for statement in node.body:
        for name in {statement.name} if isinstance(statement, ScopeNode) else _binds(statement):
            stored = mangled(name, node.name)
            body[stored] = body.get(stored), fingerprints.as_statement(statement)
    return body


def _binds(statement: ast.stmt) -> set[str]:
    target = statement.target if isinstance(statement, ast.AnnAssign) else statement
    return uses_of(target).binds


def _is_state(name: str, value: object) -> bool:
    is_code = raw.class_attribute(type(value), "__get__") is not raw.MISSING
    is_code |= raw.is_a(value, type) or "__wrapped__" in raw.own_dict(value)
    return raw.is_a(value, late.LateAttribute) or not (
        is_code or name.endswith("_") or name in ("_abc_impl", "_fields")
    )


def serve_revived(
    swap: CodeSwap, adapters: Adapters, cls: type, old: ast.ClassDef, new: ast.ClassDef
) -> None:
    """Serve the instances and subclasses that were made before the class was revived."""
    scope = ClassScope(swap, cls, new, {})
    header = Header(type(cls), cls.__bases__, {}, {})
    conventions = adapters.for_class(cls).conventions
    edit = ClassEdit(scope, old, None, lambda: header, body_of(old), body_of(new), (), conventions)
    backfill.compare_constructors(edit)
    if edit.recipes and instances_of(swap.transaction, cls):
        serving.install(edit, cls, edit.recipes)
    hooks.call_added_hook(edit, hierarchy.descendants(cls))
