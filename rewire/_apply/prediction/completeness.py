"""Refuses a batch that cannot be shown to be complete, where a restart can stand in for it.

Notes name what is known to be stale. This is for what is not known: what a library that no plugin
follows may have kept, and what a server has done as it started.
"""

import ast
from collections.abc import Iterable, Iterator
from typing import NoReturn

from rewire._apply.import_graph import ImportGraph
from rewire._apply.journal.transaction import Transaction
from rewire._apply.prediction.bodies import Body
from rewire._apply.prediction.own_packages import OwnPackages
from rewire._apply.prediction.reach import Reach
from rewire._bytecode import usage
from rewire._bytecode.definitions import names_used
from rewire._diff import groups
from rewire._diff.dependencies import DependencyGraph
from rewire._diff.names import Path, dotted
from rewire._diff.source import FunctionNode, ScopeNode
from rewire._diff.steps import Step, steps_of
from rewire._loading import recording, summary
from rewire._loading.registry import LoadedModule
from rewire._model import libraries, raw
from rewire._model.errors import Refusal
from rewire._model.events import Statement
from rewire._runtime.function_keys import FunctionKeys
from rewire._runtime.switching import history_of


class Completeness:
    """Looks at every statement that a batch reaches, and refuses at the first doubt."""

    def __init__(self, transaction: Transaction, reach: Reach, graph: ImportGraph) -> None:
        self._transaction = transaction
        self._reach = reach
        self._graph = graph
        self._keys = FunctionKeys()
        self._own = OwnPackages()
        self._start_up_calls = frozenset(recording.start_up_calls())

    def check_before_statements(self) -> None:
        """Judge what can be judged before anything has run."""
        self._check_start_up_readers()
        for module, plan in self._reach.plans.items():
            self._check_dropped_imports(module, summary.summarise(plan.new.root.code))
        self._check_statements()

    def check_after_statements(self, imported: list[LoadedModule]) -> None:
        """Judge again, now that new names can be looked up and the plugins have had their turn."""
        for module in imported:
            self._refuse(module.filename, 0, f"the module `{module.name}` is new")
        edited = self._reach.suspects.edited_functions - self._transaction.report.followed_functions
        for module, function in self._keys.definitions(edited & self._start_up_calls):
            name, line = function.code.co_qualname, function.code.co_firstlineno
            self._refuse(module.filename, line, f"`{name}` ran as the server started")
        if place := self._transaction.user_code.registering:
            self._refuse(place.file, place.line, "what this registers may have been read already")
        self._check_statements()

    def _check_start_up_readers(self) -> None:
        suspects = [
            (namespace, name)
            for namespace, name in self._reach.suspects.names
            if raw.is_a(value := namespace.get(name), type)
            or not any(map(libraries.is_followed, libraries.homes_of(value)))
        ]
        if not suspects:
            return
        for module, function in self._keys.definitions(self._start_up_calls):
            mentioned = names_used(function.code)
            attributes = mentioned - usage.global_reads(function.code)
            if names := {
                name
                for namespace, name in suspects
                if name in mentioned
                and not (namespace is module.namespace and name in attributes and name in namespace)
            }:
                reason = f"`{function.code.co_qualname}` used `{min(names)}` as the server started"
                self._refuse(module.filename, function.code.co_firstlineno, reason)

    def _check_dropped_imports(self, module: LoadedModule, new_summary: str) -> None:
        package = module.namespace.get("__package__")
        old, new = (set(summary.imported(each, package)) for each in (module.summary, new_summary))
        for name in sorted(old - new):
            if (other := self._graph.named(name)) and not f"{module.name}.".startswith(f"{name}."):
                if not set(self._graph.direct_importers(other)) - {module}:
                    self._refuse(module.filename, 0, f"nothing imports `{name}` any more")

    def _check_statements(self) -> None:
        for body in self._reach.bodies.values():
            edited = [step for step in body.steps.new if step.changed]
            for step in (*edited, *body.reached):
                if reason := next(self._doubts(body, step), None):
                    shown = step if step in edited else step.twin or step
                    self._refuse(body.module.filename, shown.node.lineno, reason)

    def _doubts(self, body: Body, step: Step) -> Iterator[str]:
        uses, node = step.uses, step.node
        is_new = step.source is not body.plan.old
        old = step.twin if is_new else step
        is_edited = is_new or not step.twin or step.twin.changed
        bases = uses.passes if isinstance(node, ast.ClassDef) else ()
        used = {path: _deepest(body, path) for path in (*uses.calls, *uses.fills)}
        classes = (value for path in bases if raw.is_a(value := _deepest(body, path), type))
        homes = [home for v in (*used.values(), *classes) for home in self._foreign_homes(v)]
        for home in homes:
            if not libraries.is_followed(home):
                yield f"`{home}` may have kept what it made of the old code"
        if old and not is_new:
            for home in self._libraries_used_under(body, old):
                yield f"`{home}` may have kept what it made of the old code"
        if not isinstance(node, ScopeNode) and (uses.has_effect or uses.fills):
            yield from self._doubts_on_effects(step, used)
        if isinstance(node, FunctionNode) and not is_new and not step.twin:
            if body.has_opaque_decorators(step) and not homes:
                yield f"a decorator may have passed `{node.name}` on"
        is_reshaped_class = isinstance(node, ast.ClassDef) and old
        if is_edited and (groups.is_simple_assignment(step) or is_reshaped_class):
            for name in sorted(step.binds):
                held = body.get(name)
                if old and callable(held) and not raw.is_a(held, type):
                    yield f"a server may hold the old `{name}`"
                if not homes and self._may_be_read_by_name(body, name):
                    yield f"a library may have read `{name}` by its name"

    def _doubts_on_effects(self, step: Step, used: dict[Path, object]) -> Iterator[str]:
        """Accept only a change of a plain container, and a call that a plugin follows."""
        for path in step.uses.fills or step.uses.calls:
            target = used[path]
            is_followed = bool(self._foreign_homes(target)) and not step.uses.stores
            is_own_table = raw.is_container(target) and len(path) == 1
            if not (is_followed or is_own_table or target is print or target is raw.MISSING):
                yield f"what was done with `{dotted(path)}` may differ on a fresh start"

    def _may_be_read_by_name(self, body: Body, name: str) -> bool:
        """Tell whether a value is of use only to a library, as those of a settings module are."""
        module = body.module
        if module.name == "__main__":
            return False
        if importers := self._graph.direct_importers(module):
            return any(_passes_module(each, module) for each in importers)
        graphs = (DependencyGraph(each, module.flags[0]) for each in (body.plan.old, body.plan.new))
        is_read = any(name in step.uses.read_names for step in body.steps.new)
        is_hint = any(path[0] == name for step in body.steps.new for path in step.uses.hints)
        return not (is_read or is_hint or any(graph.readers_of(name) for graph in graphs))

    def _libraries_used_under(self, body: Body, old: Step) -> Iterator[str]:
        """Yield the packages, wholly without a plugin, that a statement's functions have used."""
        followed = {each.partition(".")[0] for each in libraries.followed}
        for module, function in self._keys.definitions(body.calls_of(old)):
            values = (module.namespace.get(name) for name in usage.global_reads(function.code))
            imported = (name for name in usage.imports(function.code) if name[0] != ".")
            homes = (*(home for value in values for home in libraries.homes_of(value)), *imported)
            packages = (home.partition(".")[0] for home in homes)
            yield from (each for each in self._foreign(packages) if each not in followed)

    def _foreign_homes(self, value: object) -> list[str]:
        return [] if value is raw.MISSING else self._foreign(libraries.homes_of(value))

    def _foreign(self, homes: Iterable[str]) -> list[str]:
        return [home for home in homes if not (libraries.is_standard(home) or home in self._own)]

    def _refuse(self, file: str, line: int, reason: str) -> NoReturn:
        self._transaction.user_code.place = Statement(file, line, "")
        raise Refusal(reason)


def _deepest(body: Body, path: Path) -> object:
    """Follow a path as far as raw dicts lead. For a method, that is its object."""
    value = body.lookup(path[0])
    for part in path[1:]:
        if (inner := raw.step_into(value, part)) is raw.MISSING:
            break
        value = inner
    return value


def _passes_module(importer: LoadedModule, module: LoadedModule) -> bool:
    outline = history_of(importer).outline
    passed = (path for step in steps_of(outline, outline.tree.body) for path in step.uses.passes)
    values = (raw.resolve(importer.namespace.get(path[0]), path[1:]) for path in passed)
    return any(raw.is_module(each) and raw.own_dict(each) is module.namespace for each in values)
