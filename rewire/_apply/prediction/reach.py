"""Works out which statements a batch may reach.

It may take more than are needed. A statement that it misses is named by the diagnosis.
"""

import ast
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from types import FunctionType
from typing import Any

from rewire._apply.functions.caches import Caches
from rewire._apply.import_graph import ImportGraph
from rewire._apply.prediction.bodies import Body
from rewire._apply.prediction.suspects import Suspects
from rewire._apply.statements.def_statement import was_compiled_apart
from rewire._bytecode import shapes
from rewire._bytecode.definitions import MODULE
from rewire._diff import groups
from rewire._diff.dependencies import DependencyGraph
from rewire._diff.plan import Plan
from rewire._diff.source import FunctionNode, ScopeNode
from rewire._diff.steps import Step
from rewire._loading import registry
from rewire._loading.registry import LoadedModule
from rewire._model import raw
from rewire._runtime.record import all_calls
from rewire._runtime.switching import history_of


class Reach:
    """Spreads a batch's edits through the records of all modules."""

    def __init__(self, plans: Mapping[LoadedModule, Plan], graph: ImportGraph) -> None:
        self.suspects = Suspects()
        self.plans = plans
        self._graph = graph
        self.bodies: dict[LoadedModule, Body] = {}
        self.graphs: dict[LoadedModule, DependencyGraph] = {}

    def spread(self, caches: Caches) -> None:
        suspects = self.suspects
        for module, plan in self.plans.items():
            self._add_edited_functions(module, plan)
        waiting = dict.fromkeys(self.plans)
        functions: set[int] = set()
        followed = 0
        while True:
            for namespace, name, cache in caches.find(suspects.functions, suspects.has):
                suspects.add(namespace, name, cache)
            if news := suspects.functions - functions:
                functions |= news
                users = (m for m in self._graph.modules if not news.isdisjoint(all_calls(m)[0]))
                waiting |= dict.fromkeys(users)
            names, followed = suspects.names[followed:], len(suspects.names)
            waiting |= dict.fromkeys(self._users_of(names))
            if not waiting:
                return
            for module in waiting:
                self._scan(self._body_of(module))
                self._add_readers(module)
            waiting = {}

    def _add_edited_functions(self, module: LoadedModule, plan: Plan) -> None:
        for diff in plan.members.values():
            definition = diff.latest.definition
            if definition.kind != "function":
                continue
            if diff.signature_edited or diff.is_redocumented:
                self._add_described_function(module, definition.code.co_qualname)
            keys = []
            if diff.own_code_edited or not diff.new:
                keys.append(shapes.function_key(module.flags[0], diff.descriptor))
            elif not diff.old:  # it may override one that has run
                first, *rest = definition.code.co_qualname.split(".")
                hidden = raw.resolve(module.namespace.get(first, raw.MISSING), tuple(rest))
                hidden = (
                    hidden.__func__ if raw.is_exactly(hidden, classmethod, staticmethod) else hidden
                )
                if type(hidden) is FunctionType and (label := shapes.label(hidden.__code__)):
                    keys.append(shapes.function_key(*label))
            self.suspects.edited_functions.update(keys)
            self.suspects.functions.update(keys)
            self.suspects.global_readers.update(keys)

    def _add_described_function(self, module: LoadedModule, qualname: str) -> None:
        """Suspect a function as a value, since a statement may have read how it is declared."""
        first, *rest = qualname.split(".")
        function = raw.resolve(module.namespace.get(first, raw.MISSING), tuple(rest))
        if type(function) is FunctionType:
            name = [first, *rest][-1]
            self.suspects.add(module.namespace, name, function, is_global=False)

    def _users_of(self, names: list[tuple[dict[str, Any], str]]) -> Iterator[LoadedModule]:
        """Yield the modules whose top level, or whose functions, may use one of the names."""
        graph = self._graph
        yield from graph.users_of(names)
        if not names:
            return
        for module in graph.modules:
            if own := [name.encode() for namespace, name in names if namespace is module.namespace]:
                yield module
                for importer in graph.direct_importers(module):
                    if self._has_run_functions(importer):
                        if any(map(importer.source.__contains__, own)):
                            yield importer

    def _has_run_functions(self, module: LoadedModule) -> bool:
        """Tell whether some statement, in any module, has called a function of this one."""
        return (
            shapes.module_of_key(shapes.function_key(module.flags[0], "")) in self._called_modules
        )

    @cached_property
    def _called_modules(self) -> set[int]:
        keys = (key for each in registry.modules() for key in all_calls(each)[0])
        return set(map(shapes.module_of_key, keys))

    def _body_of(self, module: LoadedModule) -> Body:
        if module not in self.bodies:
            history = history_of(module)
            plan = self.plans.get(module)
            if plan is None:
                plan = Plan(outline := history.outline, outline)
            history.record.catch_up(plan.old)
            self.bodies[module] = Body(module, plan, plan.body, MODULE)
            self.graphs[module] = DependencyGraph(plan.old, module.flags[0])
        return self.bodies[module]

    def _add_readers(self, module: LoadedModule) -> None:
        graph = self.graphs[module]
        for name in self.suspects.all_names:
            keys = list(map(graph.key_of, graph.users_of(name)))
            self.suspects.functions.update(keys)
            if name in self.suspects.global_names:
                self.suspects.global_readers.update(keys)

    def _scan(self, body: Body) -> None:
        """Add the statements that are edited, or that read or have called a suspect."""
        suspects, namespace = self.suspects, body.module.namespace
        for step in body.steps.new:
            if not step.twin and not isinstance(step.node, ScopeNode):
                filled = step.uses.filled_names and groups.with_owners(
                    body.steps.old, step.uses.filled_names
                )
                self._suspect(body, filled | body.given_other_values_by(step))
        for step in body.steps.old:
            if not body.has_run(step):
                continue
            if isinstance(step.node, ast.ImportFrom):
                for alias in step.node.names:
                    name = alias.asname or alias.name
                    if suspects.has(alias.name, value := body.get(name)):
                        suspects.add(namespace, name, value)
                if step.twin and not step.twin.changed:
                    continue
            if not self._is_reached(body, step):
                if groups.is_simple_assignment(step):
                    if not body.run_of(step).calls.isdisjoint(suspects.functions):
                        body.doubtful.add(step)
                continue
            body.reached[step] = None
            if inner := body.body_of(step):
                self._scan(inner)
            if isinstance(step.node, FunctionNode):
                if body.has_opaque_decorators(step):
                    self._suspect(body, step.binds)
            else:
                filled = step.uses.filled_names if not inner else set()
                filled |= step.uses.handed if body.run_of(step).calls else set()
                owners = filled and groups.with_owners(body.steps.old, filled)
                self._suspect(body, body.given_other_values_by(step) | owners)

    def _suspect(self, body: Body, names: Iterable[str]) -> None:
        for name in names:
            if (value := body.get(name)) is not raw.MISSING:
                self.suspects.add(body.module.namespace, name, value, is_global=not body.node)

    def _is_reached(self, body: Body, step: Step) -> bool:
        twin, node = step.twin, step.node
        if step in body.reached or not twin or twin.changed:
            return True
        if isinstance(node, ScopeNode) and step.text != twin.text:
            diff = body.plan.diff_of(twin.node)
            if diff and diff.is_redocumented:
                return True
            if isinstance(node, FunctionNode) and diff and diff.edited:
                if was_compiled_apart(body.get(node.name), node.name):
                    return True
            elif inner := body.body_of(step):
                if any(self._is_reached(inner, s) for s in inner.steps.old if inner.has_run(s)):
                    return True
        elif step.text != twin.text and not step.arms and _has_edited_lambda(body.plan, twin):
            return True  # it runs again if the lambda cannot be found, as in a large table
        if not body.calls_of(step).isdisjoint(self.suspects.global_readers):
            return True
        if not self.suspects.names:
            return False
        reads = step.uses.reads | step.uses.hints | step.uses.lambda_reads
        return any(self.suspects.is_on_path(body.lookup(path[0]), path) for path in reads)


def _has_edited_lambda(plan: Plan, step: Step) -> bool:
    if not step.uses.has_lambda:
        return False
    diffs = (plan.diff_of(node) for node in ast.walk(step.node) if isinstance(node, ast.Lambda))
    return any(diff and (diff.edited or not diff.old) for diff in diffs)
