"""Follows the classes that leave a module: for another file, for a while, or for good."""

import ast
import enum
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary, ref

from rewire._apply.classes import drafts, replace
from rewire._apply.classes.adapters import Adapters
from rewire._apply.classes.deleted import DeletedClass
from rewire._apply.classes.revival import body_of, revive, serve_revived
from rewire._apply.functions.swap import CodeSwap
from rewire._apply.journal.transaction import Transaction
from rewire._diff.members import Placed
from rewire._diff.plan import Plan
from rewire._diff.source import Source, statements
from rewire._loading import registry
from rewire._loading.registry import LoadedModule
from rewire._model import raw
from rewire._model.errors import Refusal
from rewire._model.notes import Code
from rewire._runtime.switching import history_of


@dataclass(eq=False)
class Departure:
    """Remembers a class that has left its module, with its last statement."""

    cls: ref[type]
    node: ast.ClassDef
    kept: type | None = None  # one that nothing else holds, for the sake of its state


_departed: WeakKeyDictionary[LoadedModule, dict[str, Departure]] = WeakKeyDictionary()


class ClassMoves:
    """Reunites the classes that left a module with the statements that make them elsewhere.

    It must be made before anything else in the batch holds the classes.
    """

    def __init__(
        self, transaction: Transaction, adapters: Adapters, plans: Mapping[LoadedModule, Plan]
    ) -> None:
        self.imported: list[LoadedModule] = []
        """The modules that the batch imports for the first time."""
        self.maybe_held: list[DeletedClass] = []
        self._transaction = transaction
        self._adapters = adapters
        self._plans = plans
        self._leaving: list[tuple[LoadedModule, str, int, bool]] = []
        self._revived: list[tuple[LoadedModule, ast.ClassDef]] = []
        for module, plan in plans.items():
            staying = {each.code.co_name for each in plan.new.root.children if each.kind == "class"}
            for diff in plan.members.values():
                if diff.old and not diff.new and _is_top_level_class(diff.old):
                    if diff.old.definition.code.co_name not in staying:  # as a namesake
                        self._depart(module, diff.old)

    def finish(self, swaps: Mapping[LoadedModule, CodeSwap]) -> None:
        """Settle the moves, once all statements have run."""
        for module in [*self._plans, *self.imported]:
            self.reunite_moved(list(module.namespace.values()))
        for module, old in self._revived:
            self._serve_revived(module, swaps.get(module), old)
        for module, name, line, in_use in self._leaving:
            departure = _departed[module].get(name)
            if departure and (cls := departure.cls()) is not None:
                self._retire(module, departure, cls, line, in_use)

    def _depart(self, module: LoadedModule, placed: Placed) -> None:
        node = placed.node
        assert isinstance(node, ast.ClassDef)
        if _made_by(module, node.name):
            in_use = _is_in_use(module.namespace, node.name)
            departed = _departed.setdefault(module, {})
            self._transaction.journal.protect_item(departed, node.name)
            departed[node.name] = Departure(ref(module.namespace[node.name]), node)
            self._leaving.append((module, node.name, node.lineno, in_use))

    def reunite_moved(self, values: Iterable[object]) -> None:
        """Look for moved classes among what a statement has bound, before anything uses them."""
        waiting = {name for departed in _departed.values() for name in departed}
        if not waiting:
            return
        names = {raw.qualified_name(value) for value in values if raw.is_a(value, type)}
        for name in sorted(names & waiting):
            for module in [*self._plans, *self.imported]:
                if _made_by(module, name) and (node := self._new_statement(module, name)):
                    self._reunite(module, name, node)

    def _new_statement(self, module: LoadedModule, name: str) -> ast.ClassDef | None:
        """Return the statement of a class that this batch has brought into being."""
        if plan := self._plans.get(module):
            added = (diff.new for diff in plan.members.values() if diff.new and not diff.old)
            nodes: list[object] = [placed.node for placed in added if _is_top_level_class(placed)]
        else:
            nodes = list(statements(_body_of_module(module), into_scopes=False))
        return next((n for n in nodes if isinstance(n, ast.ClassDef) and n.name == name), None)

    def _reunite(self, module: LoadedModule, name: str, node: ast.ClassDef) -> None:
        for origin in sorted(_departed, key=lambda each: each is not module):
            departure = _departed[origin].get(name)
            cls = departure.cls() if departure else None
            if departure is None or cls is None or cls is module.namespace[name]:
                continue
            if raw.own_dict(sys.modules.get(origin.name)) is not origin.namespace:
                continue  # the program has dropped that module
            imports_it = origin.namespace.get(name) is module.namespace[name]
            if imports_it or _are_alike(departure.node, node):
                with suppress(Refusal), self._transaction.savepoint():  # then it stays behind
                    self._transaction.journal.protect_item(_departed[origin], name)
                    del _departed[origin][name]
                    donor = module.namespace[name]
                    revive(self._transaction, self._adapters, cls, departure.node, donor, node)
                    if module in self._plans:  # a new module stays imported, with its classes
                        self._transaction.journal.on_rollback(drafts.detach, donor)
                    self._revived.append((module, departure.node))
                return

    def _serve_revived(
        self, module: LoadedModule, swap: CodeSwap | None, old: ast.ClassDef
    ) -> None:
        history = history_of(module)
        swap = swap or CodeSwap(self._transaction, history, Plan(history.outline, history.outline))
        steps = reversed(list(statements(swap.plan.new.tree.body, into_scopes=False)))
        node = next(n for n in steps if isinstance(n, ast.ClassDef) and n.name == old.name)
        if raw.is_a(cls := module.namespace.get(old.name), type):
            serve_revived(swap, self._adapters, cls, old, node)

    def _retire(
        self, module: LoadedModule, departure: Departure, cls: type, line: int, in_use: bool
    ) -> None:
        name = raw.qualified_name(cls)
        heir = module.namespace.get(name)
        if raw.is_a(heir, type) and heir is not cls and self._is_copy(heir, name, departure):
            with suppress(Refusal), self._transaction.savepoint():
                if raw.is_a(heir, enum.EnumType):  # whoever holds a member must still match
                    revive(
                        self._transaction, self._adapters, cls, departure.node, heir, departure.node
                    )
                else:
                    replace.replace(self._transaction, cls, heir)
                return
        if in_use:
            reason = "it is deleted, but it or its instances are still held, and keep their code"
            advice = "put the class back to have them follow again, or restart the program"
            note = Code.OLD_CLASS.note(name, module.filename, line, reason, advice)
            self.maybe_held.append(DeletedClass(cls, note, partial(setattr, departure, "kept")))
        else:
            departure.kept = cls
            self._transaction.journal.after_commit(drafts.detach, cls)

    def _is_copy(self, heir: type, name: str, departure: Departure) -> bool:
        """Tell whether an earlier save pasted the class into the file that it now comes from."""
        return any(
            isinstance(node, ast.ClassDef)
            and node.name == name
            and _are_alike(departure.node, node)
            for module in registry.modules()
            if module.namespace.get(name) is heir and _made_by(module, name)
            for node in _body_of_module(module)
        )


def _are_alike(one: ast.ClassDef, other: ast.ClassDef) -> bool:
    old, new = body_of(one), body_of(other)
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
    """Tell by its reference count whether a class is held. It errs on the side of yes."""
    return sys.getrefcount(namespace[name]) - 2 > _references_to_itself(namespace[name])


def _references_to_itself(cls: type) -> int:
    values = list(raw.class_dict(cls).values())
    cells = {
        id(cell)
        for value in values
        if type(value) is FunctionType
        for cell in value.__closure__ or ()
        if raw.cell_value(cell) is cls
    }
    in_its_mro = 1
    return in_its_mro + len(cells) + sum(drafts.is_layout(cls, value) for value in values)
