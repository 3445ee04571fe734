"""Classes that leave a module: for another file, for a later save to bring back, or for good."""

import ast
import sys
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary, ref

from rewire._apply.classes import drafts, kinds, replace, stores
from rewire._apply.classes.fields import late
from rewire._apply.classes.kinds import abstract
from rewire._apply.transaction import Transaction
from rewire._compare import fingerprints
from rewire._compare.members import Placed
from rewire._compare.names import mangled, uses_of
from rewire._compare.plan import Plan
from rewire._compare.source import ScopeNode, Source, statements
from rewire._events import Note
from rewire._load import registry
from rewire._load.registry import LoadedModule
from rewire._runtime import raw

Body = dict[str, Hashable]  # for each name that a class body binds, the statements that do so


@dataclass(eq=False)
class Departure:
    cls: ref[type]
    body: Body
    kept: type | None = None  # one that nothing else holds, for the sake of its state


_departed: WeakKeyDictionary[LoadedModule, dict[str, Departure]] = WeakKeyDictionary()


def follow_moving_classes(
    transaction: Transaction, plans: Mapping[LoadedModule, Plan], imported: list[LoadedModule]
) -> None:
    """To be called before anything else in the batch holds the classes. `imported` will grow."""
    moves = _Moves(transaction, plans, imported)
    for module, plan in plans.items():
        staying = {each.code.co_name for each in plan.new.root.children if each.kind == "class"}
        for diff in plan.members.values():
            if diff.old and not diff.new and _is_top_level_class(diff.old):
                if diff.old.definition.code.co_name not in staying:  # as a namesake
                    moves.depart(module, diff.old)
    if any(_departed.values()):
        transaction.after_binding.append(moves.welcome)
        transaction.last_steps.append(moves.finish)


class _Moves:
    def __init__(
        self,
        transaction: Transaction,
        plans: Mapping[LoadedModule, Plan],
        imported: list[LoadedModule],
    ) -> None:
        self._transaction = transaction
        self._plans = plans
        self._leaving: list[tuple[LoadedModule, str, int, bool]] = []
        self._imported = imported

    def finish(self) -> None:
        for module in [*self._plans, *self._imported]:
            self.welcome(list(module.namespace.values()))
        for module, name, line, in_use in self._leaving:
            departure = _departed[module].get(name)
            if departure and (cls := departure.cls()) is not None:
                self._see_off(module, departure, cls, line, in_use)

    def depart(self, module: LoadedModule, placed: Placed) -> None:
        node = placed.node
        assert isinstance(node, ast.ClassDef)
        if _made_by(module, node.name):
            in_use = _is_in_use(module.namespace, node.name)
            departed = _departed.setdefault(module, {})
            self._transaction.protect_item(departed, node.name)
            departed[node.name] = Departure(ref(module.namespace[node.name]), body_of(node))
            self._leaving.append((module, node.name, node.lineno, in_use))

    def welcome(self, values: Iterable[object]) -> None:
        waiting = {name for departed in _departed.values() for name in departed}
        names = {raw.qualified_name(value) for value in values if raw.is_a(value, type)}
        for name in sorted(names & waiting):
            for module in [*self._plans, *self._imported]:
                if _made_by(module, name) and (node := self._new_statement(module, name)):
                    self._reunite(module, name, body_of(node))

    def _new_statement(self, module: LoadedModule, name: str) -> ast.ClassDef | None:
        """The statement of a class that this batch has brought into being."""
        if plan := self._plans.get(module):
            added = (diff.new for diff in plan.members.values() if diff.new and not diff.old)
            nodes: list[object] = [placed.node for placed in added if _is_top_level_class(placed)]
        else:
            nodes = list(statements(_body_of_module(module), into_scopes=False))
        return next((n for n in nodes if isinstance(n, ast.ClassDef) and n.name == name), None)

    def _reunite(self, module: LoadedModule, name: str, body: Body) -> None:
        for origin in sorted(_departed, key=lambda each: each is not module):
            departure = _departed[origin].get(name)
            cls = departure.cls() if departure else None
            if departure is None or cls is None or cls is module.namespace[name]:
                continue
            if raw.own_dict(sys.modules.get(origin.name)) is not origin.namespace:
                continue  # the program has dropped that module
            imports_it = origin.namespace.get(name) is module.namespace[name]
            if imports_it or _are_alike(departure.body, body):
                self._transaction.protect_item(_departed[origin], name)
                del _departed[origin][name]
                revive(self._transaction, cls, departure.body, module.namespace[name], body)
                return

    def _see_off(
        self, module: LoadedModule, departure: Departure, cls: type, line: int, in_use: bool
    ) -> None:
        name = raw.qualified_name(cls)
        heir = module.namespace.get(name)
        if raw.is_a(heir, type) and heir is not cls and self._is_copy(heir, name, departure):
            replace.replace(self._transaction, cls, heir)
        elif in_use:
            reason = "it is deleted, but it or its instances are still held, and keep their code"
            advice = "put the class back to have them follow again, or restart the program"
            self._transaction.note(Note(name, module.filename, line, reason, advice), cls)
        else:
            departure.kept = cls
            self._transaction.after_commit(drafts.bury, cls)

    def _is_copy(self, heir: type, name: str, departure: Departure) -> bool:
        """Whether an earlier save pasted the class into the file that it is now imported from."""
        return any(
            isinstance(node, ast.ClassDef)
            and node.name == name
            and _are_alike(departure.body, body_of(node))
            for module in registry.modules()
            if module.namespace.get(name) is heir and _made_by(module, name)
            for node in _body_of_module(module)
        )


def revive(transaction: Transaction, cls: type, old_body: Body, donor: type, body: Body) -> None:
    """Make `cls` what a new run of its class statement has made `donor`, but for its state.

    The old class is the one that lives on if it can, since no search finds all that holds it.
    """
    kind = kinds.kind_of(transaction, donor)
    old_kind = kinds.kind_of(transaction, cls)
    declared = kind.declared(donor) | old_kind.declared(cls)
    attributes, given = dict(raw.class_dict(cls)), dict(raw.class_dict(donor))
    state = {
        name: value
        for name, value in attributes.items()
        if old_body.get(name) == body.get(name)
        and (name in body or (name not in given and kind is old_kind))
        and _is_state(name, value)
        and name not in declared
    }
    transaction.on_rollback(drafts.bury, donor)
    if type(cls) is not type(donor) or not _take_shape(transaction, cls, donor):
        stores.store(transaction, donor, state)
        replace.replace(transaction, cls, donor)
        return
    others = kind.counterparts(transaction, cls, donor)
    gone = {n: raw.MISSING for n, value in attributes.items() if not drafts.is_layout(cls, value)}
    gone = {name: v for name, v in gone.items() if not late.is_slot(attributes[name])}
    taken = {name: value for name, value in given.items() if not drafts.is_layout(donor, value)}
    stores.store(transaction, cls, gone | taken | state)
    replace.replace(transaction, donor, cls, *others)
    kind.adopted(transaction, cls)
    abstract.refresh(transaction, cls, lost=True)


def _take_shape(transaction: Transaction, cls: type, donor: type) -> bool:
    slots, wanted = (raw.class_dict(each).get("__slots__") for each in (cls, donor))
    bases, new_bases = cls.__bases__, donor.__bases__
    fields = raw.class_attribute(cls, "_fields")
    if new_bases == (tuple,) and raw.same_data(fields, raw.class_attribute(donor, "_fields")):
        # A subclass of `namedtuple(...)` has become a `NamedTuple`. Its instances keep their dict.
        new_bases = bases if bases == new_bases else (drafts.stand_in(tuple, "InstanceLayout"),)
    elif slots != wanted:
        return False
    try:
        if bases != new_bases:
            drafts.set_bases(cls, new_bases)
            transaction.on_rollback(drafts.set_bases, cls, bases)
    except TypeError:
        return False
    return True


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
    return raw.is_a(value, late.Late) or not (
        is_code or name.endswith("_") or name in ("_abc_impl", "_fields")
    )


def _are_alike(old: Body, new: Body) -> bool:
    return 2 * len(old.keys() & new.keys()) >= max(len(old), len(new))


def _is_top_level_class(placed: Placed) -> bool:
    definition = placed.definition
    return definition.kind == "class" and definition.code.co_qualname.isidentifier()


def _body_of_module(module: LoadedModule) -> list[ast.stmt]:
    return Source(module.source, module.filename).tree.body


def _made_by(module: LoadedModule, name: str) -> bool:
    cls = module.namespace.get(name)
    return (
        raw.is_a(cls, type)
        and raw.qualified_name(cls) == name
        and raw.class_dict(cls).get("__module__") == module.name
    )


def _is_in_use(namespace: dict[str, Any], name: str) -> bool:
    """Each instance counts as a reference to its class. It errs on the side of yes."""
    return sys.getrefcount(namespace[name]) - 2 > _references_to_itself(namespace[name])


def _references_to_itself(cls: type) -> int:
    values = list(raw.class_dict(cls).values())
    cells = {
        id(cell)
        for value in values
        for cell in (type(value) is FunctionType and value.__closure__) or ()
        if raw.cell_value(cell) is cls
    }
    in_its_mro = 1
    return in_its_mro + len(cells) + sum(drafts.is_layout(cls, value) for value in values)
