"""Tells which functions and statements mean something else after a batch."""

from __future__ import annotations

import ast
from collections import Counter
from collections.abc import Collection, Iterable
from functools import cached_property
from types import FunctionType
from typing import Any

from rewire._apply.batch import BatchUpdate
from rewire._bytecode import shapes, usage
from rewire._bytecode.definitions import Definition, names_used
from rewire._diff.dependencies import DependencyGraph
from rewire._diff.fingerprints import as_statement
from rewire._diff.names import Uses, uses_of
from rewire._diff.parsing import kind_of
from rewire._diff.source import FunctionNode, ScopeNode, blocks, own_parts, statements, without_hint
from rewire._extension.calls import Calls, ids_of_data
from rewire._loading import registry
from rewire._loading.registry import LoadedModule
from rewire._model import raw
from rewire._runtime.function_keys import FunctionKeys
from rewire._runtime.reach import Reach


def own_uses(step: ast.stmt) -> Uses:
    """Return what a statement uses, without the statements in its blocks."""
    return uses_of(*_own_parts(step))


def unmatched(steps: Iterable[ast.stmt], others: Iterable[ast.stmt]) -> list[ast.stmt]:
    """Return the statements that have no counterpart among the others."""
    left, found = Counter(map(_form, others)), []
    for step in steps:
        left[form := _form(step)] -= 1
        found += [step] * (left[form] < 0)
    return found


def _own_parts(step: ast.stmt) -> list[ast.AST]:
    return [step] if isinstance(step, ScopeNode) or not any(blocks(step)) else own_parts(step)


def _form(step: ast.stmt) -> object:
    if isinstance(step, ast.ClassDef):
        return step.name
    return kind_of(step), as_statement(_own_parts(without_hint(step)))


def _reachable_from(sources: Iterable[object]) -> set[int]:
    named: dict[str, object] = {str(number): each for number, each in enumerate(sources)}
    reach = Reach(Uses(reads={(name,) for name in named}), named.get)
    codes = [function.__code__ for function in reach.functions]
    for code in codes:
        codes += shapes.nested(code)
    return {shapes.function_key(*label) for label in map(shapes.label, codes) if label}


class News:
    """Describes a batch as far as it has got. Where it cannot know, it takes a thing as changed."""

    def __init__(self, batch: BatchUpdate) -> None:
        self._updates = batch.updates
        self._transaction = batch.transaction
        self._edited: dict[int, str] = {}
        self._new_methods: set[str] = set()
        self.attributes = set(batch.transaction.edits.carried)
        """The names of the attributes, of any class or module, that have another value."""
        self._globals: dict[LoadedModule, set[str]] = {}
        self._changed_in_place: set[int] = set()
        self._keys = FunctionKeys()
        for module, update in batch.updates.items():
            for diff in update.plan.members.values():
                definition = diff.latest.definition
                if definition.kind != "function":
                    continue
                if not diff.old and definition.type.kind == "class":
                    self._new_methods.add(definition.code.co_name)
                elif diff.own_code_edited or diff.signature_edited or not diff.new:
                    self._edited[update.swap.key_of(diff)] = definition.code.co_qualname
            self._globals[module] = names = set(update.rebound)
            if update.plan.members:  # a script takes the edits of its running block only later
                names |= self._changed_variables(module, update.plan.old.tree, update.plan.new.tree)
            if module.name != "__main__":
                self.attributes |= names
        for holder, keys in batch.transaction.values.marked():
            if type(holder) is not dict:
                self.attributes.update(key for key in keys if type(key) is str)
            self._changed_in_place.add(id(holder))

    def cause_in(self, calls: Calls) -> str | None:
        """Name a changed function that ran, or a changed value that one of those reads."""
        if not calls._is_complete:
            causes = [*self._edited.values(), *sorted(self.names | self._new_methods)]
            return next(iter(causes), "data" if self._changed_in_place else None)
        inputs: list[object] = []
        for key in sorted(calls._keys | _reachable_from(calls._sources)):
            if key in self._edited:
                return self._edited[key]
            for module, definition in self._keys.definitions([key]):
                if cause := self._changed_input(module, definition):
                    return cause
                inputs += map(module.namespace.get, usage.global_reads(definition.code))
        if self._changed_in_place & (calls._input_ids | ids_of_data(inputs)):
            return next(iter(sorted(self.names)), "data")
        return None

    @cached_property
    def names(self) -> set[str]:
        """All globals and attributes that have another value."""
        return self.attributes.union(*self._globals.values())

    @cached_property
    def names_of_callers(self) -> set[str]:
        """The names of the plain functions that do something else."""
        return set(self._callers.values())

    def reaches(self, module: LoadedModule, uses: Uses, variables: Collection[str]) -> bool:
        """Tell whether a statement reads a changed global, or calls a function that changes."""
        changed = self._globals.get(module, ())
        for path in uses.reads:
            if path[0] not in variables and path[0] in changed:
                return True
            if not self.attributes.isdisjoint(path[1:]):
                root = module.namespace.get(path[0]) if path[0] not in variables else None
                if root is not None and not self._is_a_library(root):
                    return True
        callees = (raw.resolve(module.namespace.get(path[0]), path[1:]) for path in uses.calls)
        labels = (shapes.label(each.__code__) for each in callees if type(each) is FunctionType)
        return any(label and shapes.function_key(*label) in self._callers for label in labels)

    def _is_a_library(self, value: object) -> bool:
        if not raw.is_module(value):
            return False
        return not any(module.namespace is raw.own_dict(value) for module in registry.modules())

    @cached_property
    def _callers(self) -> dict[int, str]:
        found: dict[int, str] = {}
        for module, update in self._updates.items():
            graph = DependencyGraph(update.plan.new, module.flags[0])
            causes = {each: "" for name in self._globals[module] for each in graph.readers_of(name)}
            walk = update.plan.new.root.walk()
            causes |= {each: "" for each in walk if graph.key_of(each) in self._edited}
            plain = {each: "" for each in causes if each.type.kind == "module"}
            found |= {graph.key_of(each): each.code.co_name for each in graph.with_callers(plain)}
        return found

    def _changed_input(self, module: LoadedModule, definition: Definition) -> str | None:
        code, read = definition.code, usage.global_reads(definition.code)
        attributes = names_used(code) - read
        changed = attributes & self.attributes | {*attributes, code.co_name} & self._new_methods
        if update := self._updates.get(module):
            diff = update.plan.members.get(definition.descriptor)
            node = diff and diff.old and diff.old.node
            if isinstance(node := node or update.plan.old.node_of(definition), FunctionNode):
                read |= uses_of(node.args).read_names
            changed |= read & self._globals[module]
            outer = definition.parent
            while outer and code.co_freevars:  # a running call takes the edits of its locals
                around = update.plan.members.get(outer.descriptor)
                if outer.kind == "function" and around and around.old and around.new:
                    variables = self._changed_variables(module, around.old.node, around.new.node)
                    changed |= variables & set(code.co_freevars)
                outer = outer.parent
        return min(changed, default=None)

    def _changed_variables(self, module: LoadedModule, old: Any, new: Any) -> set[str]:
        """Return what the edited statements of a scope bind, and what is computed from that."""
        if not isinstance(new, ast.Module | FunctionNode):
            return set()
        before, after = (list(statements(each.body, into_scopes=False)) for each in (old, new))
        edited, found = unmatched(after, before), set[str]()
        for step in after:
            if not isinstance(step, ScopeNode):
                uses = own_uses(step)
                if step in edited or uses.read_names & (found | self._globals[module]):
                    found |= uses.binds | {path[0] for path in uses.stores}
        return found
