"""Works out which statements a batch may reach, and takes their baselines with the old code.

It may take more than are needed. A statement that it misses is named by the diagnosis.
"""

import ast
import builtins
import linecache
from collections.abc import Iterable, Iterator, Mapping
from time import perf_counter
from types import FunctionType
from typing import Any

from rewire._apply.classes import decorators, hooks
from rewire._apply.classes.adapters import Adapters
from rewire._apply.derived.baselines import Baseline, Baselines, may_hold_a_resource
from rewire._apply.derived.initial_values import InitialValueEdit, find_edits
from rewire._apply.derived.likeness import Likeness
from rewire._apply.derived.trial import SLOW, Place, run_trial
from rewire._apply.functions.caches import Caches
from rewire._apply.import_graph import ImportGraph
from rewire._apply.journal import effects
from rewire._apply.journal.journal import Journal
from rewire._apply.statements.def_statement import is_transparent_decorator, was_compiled_apart
from rewire._bytecode import shapes
from rewire._bytecode.definitions import MODULE
from rewire._diff import groups
from rewire._diff.dependencies import DependencyGraph
from rewire._diff.names import Path, mangled, path_of
from rewire._diff.plan import Plan
from rewire._diff.runs import Run, Runs
from rewire._diff.source import FunctionNode, ScopeNode
from rewire._diff.steps import BodyPlan, Step, is_main_guard
from rewire._loading import registry
from rewire._loading.overlay import show_in_tracebacks
from rewire._loading.registry import LoadedModule
from rewire._model import hierarchy, raw
from rewire._runtime.history import Build
from rewire._runtime.record import all_calls
from rewire._runtime.switching import history_of

# The first class of a kind also imports and warms up its library.
_SLOW_DEFINITION = 20 * SLOW
_SECONDS_FOR_ALL_TRIALS = 10.0


class Suspects:
    """The functions and values that may mean something else after the batch."""

    def __init__(self) -> None:
        self.edited_functions: set[int] = set()
        self.functions: set[int] = set()  # also those that read a suspect value
        self.names: list[tuple[dict[str, Any], str]] = []
        self._values: dict[tuple[str | None, int], object] = {}

    def add(self, namespace: dict[str, Any], name: str, value: object) -> bool:
        """Suspect the value of a name, and tell whether that is news."""
        key = None if _has_identity(value) else name, id(value)
        is_news = key not in self._values and not raw.is_module(value)
        if is_news:
            self._values[key] = value
            self.names.append((namespace, name))
        return is_news

    def has(self, name: object, value: object) -> bool:
        return (None, id(value)) in self._values or (name, id(value)) in self._values

    def is_on_path(self, root: object, path: Path) -> bool:
        value = root
        for index, part in enumerate(path):
            value = raw.step_into(value, part) if index else value
            if self.has(part, value):
                return True
        return False


def _has_identity(value: object) -> bool:
    """Tell whether its identity says where it came from. That of `None` or `int` does not."""
    if type(value) is FunctionType or raw.is_a(value, type):
        module = (
            value.__module__
            if type(value) is FunctionType
            else raw.class_dict(value).get("__module__")
        )
        return type(module) is str and any(each.name == module for each in registry.modules())
    return not raw.is_plain(value) and value is not raw.MISSING and not callable(value)


class _Body:
    """The old statements of a module or of a class, with what they have left there."""

    def __init__(
        self, module: LoadedModule, plan: Plan, steps: BodyPlan, descriptor: str, cls: Any = None
    ) -> None:
        self.module, self.plan, self.steps, self.cls = module, plan, steps, cls
        self.runs: Runs = history_of(module).record.bodies.get(descriptor, {})
        self.node: ast.ClassDef | None = None
        self.reached: dict[Step, None] = {}
        self.inner: dict[Step, _Body] = {}

    def get(self, name: str) -> Any:
        if self.node is None:
            return self.module.namespace.get(name, raw.MISSING)
        return raw.class_dict(self.cls).get(mangled(name, self.node.name), raw.MISSING)

    def lookup(self, name: str) -> Any:
        value = self.get(name)
        for outer in (self.module.namespace, vars(builtins)):
            value = outer.get(name, raw.MISSING) if value is raw.MISSING else value
        return value

    def has_run(self, step: Step) -> bool:
        run = self.runs.get(step.index)
        return bool(run and run.is_finished) and not is_main_guard(step.top.node)

    def run_of(self, step: Step) -> Run:
        return self.runs[step.index]

    def body_of(self, step: Step) -> "_Body | None":
        """Return the body of a class statement, if its name holds its class."""
        node, twin = step.node, step.twin
        if step not in self.inner and isinstance(node, ast.ClassDef) and twin:
            cls, definition = self.get(node.name), self.plan.old.definition_of(node)
            if definition and raw.is_a(cls, type) and isinstance(twin.node, ast.ClassDef):
                steps = BodyPlan(self.plan.old, node.body, self.plan.new, twin.node.body)
                self.inner[step] = _Body(self.module, self.plan, steps, definition.descriptor, cls)
                self.inner[step].node = node
        return self.inner.get(step)


class Prediction:
    """Spreads a batch's edits through the records of all modules."""

    def __init__(self, plans: Mapping[LoadedModule, Plan], graph: ImportGraph) -> None:
        self.suspects = Suspects()
        self.initial_values: list[tuple[LoadedModule, InitialValueEdit]] = []
        self._plans = plans
        self._graph = graph
        self._bodies: dict[LoadedModule, _Body] = {}
        self._graphs: dict[LoadedModule, DependencyGraph] = {}
        self._deadline = 0.0

    def spread(self, caches: Caches) -> None:
        suspects = self.suspects
        for module, plan in self._plans.items():
            self._add_edited_functions(module, plan)
        waiting = dict.fromkeys(self._plans)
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

    def take_baselines(
        self, baselines: Baselines, adapters: Adapters, journal: Journal
    ) -> dict[LoadedModule, Plan]:
        """Run the trials, and return the modules that have some."""
        self._deadline = perf_counter() + _SECONDS_FOR_ALL_TRIALS
        found = {}
        for module, body in self._bodies.items():
            history = history_of(module)
            build = Build(history, body.plan.old, history.flags)
            if module in self._plans and body.reached:  # for a decorator that reads the source
                journal.protect_item(linecache.cache, module.filename)
                show_in_tracebacks(module.filename, body.plan.old.data)
            for place, owner, steps in self._units(body, build, adapters, baselines):
                if perf_counter() < self._deadline:
                    for adapter in adapters.all:
                        effects.PURE_PACKAGES.update(adapter.conventions.packages)
                    baselines.has_run_trials = True
                    if baseline := self._baseline(place, owner, steps, baselines):
                        baselines.add(baseline, baseline.nodes)
                        found[module] = body.plan
            for edit in self._initial_values(body, build):
                baselines.has_run_trials = True
                self.initial_values.append((module, edit))
                found[module] = body.plan
        return found

    def _initial_values(self, body: _Body, build: Build) -> Iterator[InitialValueEdit]:
        suspects, graph = self.suspects, self._graphs[body.module]

        def is_suspect(path: Path) -> bool:
            root = body.module.namespace.get(path[0], raw.MISSING)
            callee = raw.resolve(root, path[1:])
            if type(callee) is FunctionType and (label := shapes.label(callee.__code__)):
                return shapes.function_key(*label) in suspects.functions
            return raw.is_plain(callee) and suspects.has(path[-1], callee)

        diffs = [diff for diff in body.plan.members.values() if diff.old and diff.edited]
        names = {d.latest.definition.code.co_name for d in diffs} | {n for _, n in suspects.names}
        users = [d.latest.definition for d in diffs] + [f for n in names for f in graph.users_of(n)]
        owners = {each.type.descriptor for each in users if each.parent is each.type}
        for step in body.steps.old:
            if isinstance(step.node, ast.ClassDef) and (
                step.node.name in owners or step in body.reached
            ):
                if body.has_run(step) and (inner := body.body_of(step)) and step.twin:
                    assert isinstance(step.twin.node, ast.ClassDef)
                    if not hierarchy.derives_from(inner.cls, type):  # its classes are merged
                        yield from find_edits(
                            build, inner.cls, step.node, step.twin.node, is_suspect
                        )

    def _add_edited_functions(self, module: LoadedModule, plan: Plan) -> None:
        for diff in plan.members.values():
            definition = diff.latest.definition
            if definition.kind != "function":
                continue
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

    def _users_of(self, names: list[tuple[dict[str, Any], str]]) -> Iterator[LoadedModule]:
        """Yield the modules whose top level, or whose functions, may use one of the names."""
        graph = self._graph
        yield from graph.users_of(names)
        for module in graph.modules if names else ():
            if own := [name.encode() for namespace, name in names if namespace is module.namespace]:
                yield module
                for importer in graph.direct_importers(module):
                    if _has_run_functions(importer) and any(n in importer.source for n in own):
                        yield importer

    def _body_of(self, module: LoadedModule) -> _Body:
        if module not in self._bodies:
            history = history_of(module)
            plan = self._plans.get(module)
            if plan is None:
                plan = Plan(outline := history.outline, outline)
            history.record.catch_up(plan.old)
            self._bodies[module] = _Body(module, plan, plan.body, MODULE)
            self._graphs[module] = DependencyGraph(plan.old, module.flags[0])
        return self._bodies[module]

    def _add_readers(self, module: LoadedModule) -> None:
        graph = self._graphs[module]
        for name in {name for _, name in self.suspects.names}:
            self.suspects.functions.update(map(graph.key_of, graph.users_of(name)))

    def _scan(self, body: _Body) -> None:
        """Add the statements that are edited, or that read or have called a suspect."""
        suspects, namespace = self.suspects, body.module.namespace
        for step in body.steps.new:
            if not step.twin and not isinstance(step.node, ScopeNode):
                self._suspect(
                    body, groups.with_owners(body.steps.old, step.uses.filled_names) | step.binds
                )
        for step in body.steps.old:
            if not body.has_run(step):
                continue
            if isinstance(step.node, ast.ImportFrom) and step.twin and not step.twin.changed:
                for alias in step.node.names:
                    name = alias.asname or alias.name
                    if suspects.has(alias.name, value := body.get(name)):
                        suspects.add(namespace, name, value)
                continue
            if not self._is_reached(body, step):
                continue
            body.reached[step] = None
            if inner := body.body_of(step):
                self._scan(inner)
            if isinstance(step.node, FunctionNode):
                if self._opaque_decorators(body, step):
                    self._suspect(body, step.binds)
            else:
                filled = step.uses.filled_names if not inner else set()
                self._suspect(body, step.binds | groups.with_owners(body.steps.old, filled))

    def _suspect(self, body: _Body, names: Iterable[str]) -> None:
        for name in names:
            if (value := body.get(name)) is not raw.MISSING:
                self.suspects.add(body.module.namespace, name, value)

    def _is_reached(self, body: _Body, step: Step) -> bool:
        twin, node = step.twin, step.node
        if step in body.reached or not twin or twin.changed:
            return True
        if isinstance(node, ScopeNode) and step.text != twin.text:
            diff = body.plan.diff_of(twin.node)
            if diff and diff.old and diff.new and diff.old.docstring != diff.new.docstring:
                return True
            if isinstance(node, FunctionNode) and diff and diff.edited:
                if was_compiled_apart(body.get(node.name), node.name):
                    return True
            elif inner := body.body_of(step):
                if any(self._is_reached(inner, s) for s in inner.steps.old if inner.has_run(s)):
                    return True
        if not self._calls(body, step).isdisjoint(self.suspects.functions):
            return True
        if not self.suspects.names:
            return False
        reads = step.uses.reads | step.uses.hints | step.uses.lambda_reads
        return any(self.suspects.is_on_path(body.lookup(path[0]), path) for path in reads)

    def _calls(self, body: _Body, step: Step) -> frozenset[int]:
        calls = body.run_of(step).calls
        if isinstance(step.node, ast.ClassDef) and (made := body.plan.old.definition_of(step.node)):
            for descriptor, runs in history_of(body.module).record.bodies.items():
                if f"{descriptor}.".startswith(f"{made.descriptor}."):
                    calls = calls.union(*(run.calls for run in runs.values()))
        return calls

    def _opaque_decorators(self, body: _Body, step: Step) -> bool:
        assert isinstance(step.node, FunctionNode)
        callees = (d.func if isinstance(d, ast.Call) else d for d in step.node.decorator_list)
        paths = map(path_of, callees)
        return not all(p and is_transparent_decorator(body.lookup(p[0]), p) for p in paths)

    def _units(
        self, body: _Body, build: Build, adapters: Adapters, baselines: Baselines
    ) -> Iterator[tuple[Place, _Body, list[Step]]]:
        """Yield the statements that are worth a trial, each alone or with its group."""
        place = Place(build, body.node, dict(raw.class_dict(body.cls)) if body.node else {})
        for step in body.steps.old:
            if baselines.of(step.node) or not body.has_run(step):
                continue
            if groups.is_simple_assignment(step) and _is_edited(step):
                made = map(body.get, step.binds)
                if step.uses.has_call and not any(
                    raw.is_plain(v) or raw.is_container(v) for v in made
                ):
                    yield place, body, [step]  # the object may have registered itself
            elif groups.is_simple_assignment(step):
                group = self._group(body, step)
                if group and self._is_worth_a_trial(body, group):
                    yield place, body, group
            elif step not in body.reached:
                continue
            elif inner := body.body_of(step):
                if _is_derived_from(body, step, inner.cls, adapters):
                    yield place, body, [step]
                else:
                    yield from self._units(inner, build, adapters, baselines)
            elif isinstance(step.node, FunctionNode):
                if self._opaque_decorators(body, step):
                    yield place, body, [step]
            elif isinstance(step.node, ast.Expr | ast.ClassDef) and step.uses.has_call:
                if _is_edited(step):
                    yield place, body, [step]  # to learn what it has registered

    def _group(self, body: _Body, binder: Step) -> list[Step]:
        if len(binder.binds) > 1 or not any(
            s.uses.fills for s in (*body.reached, *self._added(body))
        ):
            if binder not in body.reached:
                return []
        name = min(binder.binds)
        return groups.group_of(body.steps.old, name, body.has_run)

    @staticmethod
    def _added(body: _Body) -> list[Step]:
        return [step for step in body.steps.new if not step.twin]

    def _is_worth_a_trial(self, body: _Body, group: list[Step]) -> bool:
        binder, names = group[0], {name for step in group for name in step.binds}
        if _is_edited(binder) or not groups.is_simple_assignment(binder):
            return False  # an edited statement runs as it is written
        added = (s for s in self._added(body) if s.uses.filled_names & names)
        if not (any(step in body.reached for step in group) or any(added)):
            return False
        assigned = {
            name for step in group if groups.is_simple_assignment(step) for name in step.binds
        }
        tables = body.steps.old_binders, body.steps.new_binders
        if any(len(table.get(name, ())) > 1 for name in assigned for table in tables):
            return False
        return len(group) > 1 or binder.uses.has_call

    def _baseline(
        self, place: Place, body: _Body, steps: list[Step], baselines: Baselines
    ) -> Baseline | None:
        first = steps[0]
        live = [v for step in steps for n in step.binds if (v := body.get(n)) is not raw.MISSING]
        is_definition = isinstance(first.node, ScopeNode)
        seconds = sum(body.run_of(step).seconds for step in steps)
        if seconds > (_SLOW_DEFINITION if is_definition else SLOW):
            return None
        if not is_definition and may_hold_a_resource(live):
            return None
        reads = {name for step in steps for name in step.uses.read_names}
        own = {name for step in steps for name in step.binds}
        if any(len(body.steps.old_binders.get(name, ())) > 1 for name in reads - own):
            if not is_definition:
                return None  # the name may hold a later value than the statement met
        nodes = [step.node for step in steps]
        is_value = groups.is_simple_assignment(first) and not _is_edited(first)
        trial = run_trial(place, nodes, [v for v in live if not (is_value or raw.is_plain(v))])
        if trial.error is not None:
            baselines.add_error(first.node, trial.error)
        is_usable = trial.succeeded and not (is_value and trial.has_effects_on_the_program)
        if not is_usable:
            return None
        built = trial.values.items()
        return Baseline(
            nodes, trial, is_value and all(Likeness().are_alike(v, body.get(n)) for n, v in built)
        )


def _is_edited(old: Step) -> bool:
    return old.twin is None or old.twin.changed


def _is_derived_from(body: _Body, step: Step, cls: type, adapters: Adapters) -> bool:
    """Tell whether a hook or decorator that no adapter stands in for has read a class."""
    assert isinstance(step.node, ast.ClassDef)
    adapter = adapters.for_class(cls)
    if not adapter.can_be_merged:
        return False
    for node in step.node.decorator_list:
        path = path_of(node.func if isinstance(node, ast.Call) else node)
        callee = raw.resolve(body.lookup(path[0]), path[1:]) if path else raw.MISSING
        if not (adapter.is_decorator(callee) or decorators.is_repeatable(callee)):
            return True
    return hooks.has_unknown_hooks(cls, adapter.conventions)


def _has_run_functions(module: LoadedModule) -> bool:
    """Tell whether some statement, in any module, has called a function of this one."""
    tag = shapes.function_key(module.flags[0], "") >> 32
    return any(key >> 32 == tag for each in registry.modules() for key in all_calls(each)[0])
