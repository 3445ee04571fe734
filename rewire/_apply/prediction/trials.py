"""Takes the baselines of the statements that a batch may reach."""

import ast
import linecache
from collections.abc import Iterator
from time import perf_counter
from types import FunctionType
from typing import NamedTuple

from rewire._apply.classes import decorators, hooks
from rewire._apply.classes.adapters import Adapters
from rewire._apply.classes.fields.initial import InitialValues
from rewire._apply.derived.baselines import Baseline, Baselines, may_hold_a_resource
from rewire._apply.derived.initial_values import InitialValueEdit, find_edits
from rewire._apply.derived.likeness import Likeness
from rewire._apply.derived.trial import SLOW, Place, run_trial
from rewire._apply.journal import effects
from rewire._apply.journal.journal import Journal
from rewire._apply.journal.transaction import Transaction
from rewire._apply.prediction import builders
from rewire._apply.prediction.bodies import Body
from rewire._apply.prediction.reach import Reach
from rewire._bytecode import shapes
from rewire._diff import groups
from rewire._diff.names import Path, defaults, path_of, uses_of
from rewire._diff.plan import Plan
from rewire._diff.source import FunctionNode, ScopeNode
from rewire._diff.steps import Step
from rewire._loading.overlay import show_in_tracebacks
from rewire._loading.registry import LoadedModule
from rewire._model import hierarchy, raw
from rewire._model.notes import Code
from rewire._runtime.history import Build
from rewire._runtime.switching import history_of

# The first class of a kind also imports and warms up its library.
_SLOW_DEFINITION = 20 * SLOW
_SECONDS_FOR_ALL_TRIALS = 20.0
_SECONDS_FOR_DOUBTFUL_TRIALS = 0.2


class Unit(NamedTuple):
    """A statement that is worth a trial, alone or with its group."""

    place: Place
    body: Body
    steps: list[Step]
    set_up_names: frozenset[str] = frozenset()


class BaselineTrials:
    """Chooses the statements that are worth a trial, and runs them with the old code."""

    def __init__(self, reach: Reach, baselines: Baselines, adapters: Adapters) -> None:
        self.initial_values: list[tuple[LoadedModule, InitialValueEdit]] = []
        self.untried_classes: list[tuple[LoadedModule, ast.stmt, type]] = []
        self._reach = reach
        self._baselines = baselines
        self._adapters = adapters

    def run(self, journal: Journal) -> dict[LoadedModule, Plan]:
        """Run the trials, and return the modules that have some."""
        baselines, deadline = self._baselines, perf_counter() + _SECONDS_FOR_ALL_TRIALS
        found, doubtful_seconds = {}, 0.0
        for module, body in self._reach.bodies.items():
            history = history_of(module)
            build = Build(history, body.plan.old, history.flags)
            if module in self._reach.plans and body.reached:  # a decorator may read the source
                journal.protect_item(linecache.cache, module.filename)
                show_in_tracebacks(module.filename, body.plan.old.data)
            for unit in self._units(body, build):
                owner, steps = unit.body, unit.steps
                started, is_doubtful = perf_counter(), owner.reached.keys().isdisjoint(steps)
                is_doubtful = is_doubtful and steps[0] in owner.doubtful
                if is_doubtful and doubtful_seconds > _SECONDS_FOR_DOUBTFUL_TRIALS:
                    continue
                if started > deadline:
                    baselines.add_obstacle(steps[0].node, "the batch has had too much to try")
                    continue
                for adapter in self._adapters.all:
                    effects.PURE_PACKAGES.update(adapter.conventions.packages)
                baselines.has_run_trials = True
                if isinstance(baseline := self._baseline(unit), str):
                    baselines.add_obstacle(steps[0].node, baseline)
                else:
                    baselines.add(baseline)
                    found[module] = body.plan
                doubtful_seconds += (perf_counter() - started) * is_doubtful
            for edit in self._initial_values(body, build):
                baselines.has_run_trials = True
                self.initial_values.append((module, edit))
                found[module] = body.plan
        return found

    def name_stale_subclasses(self, transaction: Transaction) -> None:
        """Name the classes without a baseline whose hooks had read an ancestor that has changed."""
        report = transaction.report
        stale: dict[str, list[tuple[LoadedModule, ast.stmt, str]]] = {}
        for module, node, cls in self.untried_classes:
            family = raw.mro(cls)
            if not any(report.has_note(each, Code.STALE_CLASS_HOOK) for each in family):
                changed = (b for b in family[1:] if id(b) in transaction.edits.with_other_values)
                if cause := next(map(raw.qualified_name, changed), None):
                    stale.setdefault(cause, []).append((module, node, raw.qualified_name(cls)))
        for cause, classes in stale.items():
            module, node, _ = classes[0]
            names = ", ".join(name for _, _, name in classes)
            reason = (
                f"stale: hooks set it up from the old `{cause}`, and do not run again"
                + self._baselines.why_not(node)
            )
            report.note(Code.STALE_CLASS_HOOK.note(names, module.filename, node.lineno, reason))

    def _initial_values(self, body: Body, build: Build) -> Iterator[InitialValueEdit]:
        suspects, graph = self._reach.suspects, self._reach.graphs[body.module]

        def is_suspect(path: Path) -> bool:
            root = body.module.namespace.get(path[0], raw.MISSING)
            callee = raw.resolve(root, path[1:])
            if type(callee) is FunctionType and (label := shapes.label(callee.__code__)):
                return shapes.function_key(*label) in suspects.functions
            is_data = raw.is_plain(callee) or raw.is_container(callee)
            return is_data and suspects.has(path[-1], callee)

        diffs = [diff for diff in body.plan.members.values() if diff.old and diff.edited]
        names = {d.latest.definition.code.co_name for d in diffs} | suspects.all_names
        users = [d.latest.definition for d in diffs] + [f for n in names for f in graph.users_of(n)]
        owners = {each.type.descriptor for each in users if each.parent is each.type}
        for step in body.steps.old:
            if isinstance(step.node, ast.ClassDef) and (
                step.node.name in owners or (step in body.inner and body.inner[step].reached)
            ):
                if body.has_run(step) and (inner := body.body_of(step)) and step.twin:
                    assert isinstance(step.twin.node, ast.ClassDef)
                    if not hierarchy.derives_from(inner.cls, type):  # its classes are merged
                        old = new = InitialValues(body.plan.old, step.node)
                        if step.twin.node is not step.node:
                            new = InitialValues(body.plan.new, step.twin.node)
                        yield from find_edits(build, inner.cls, old, new, is_suspect)

    def _units(self, body: Body, build: Build, *, only_classes: bool = False) -> Iterator[Unit]:
        """Yield what is worth a trial. Each is tried before the next is chosen."""
        place = Place(build, body.node, dict(raw.class_dict(body.cls)) if body.node else {})
        for names, group in builders.groups_with_set_up_calls(body):
            if not any(self._baselines.of(step.node) for step in group):
                yield Unit(place, body, group, names)
        for step in body.steps.old:
            if self._baselines.of(step.node) or not body.has_run(step):
                continue
            if only_classes and not isinstance(step.node, ast.ClassDef):
                continue
            if groups.is_simple_assignment(step) and _is_edited(step):
                made = map(body.get, step.binds)
                if step.uses.has_call and not any(
                    raw.is_plain(v) or raw.is_container(v) for v in made
                ):
                    yield Unit(place, body, [step])  # the object may have registered itself
            elif groups.is_simple_assignment(step):
                group = builders.group_of(body, step)
                if group and not any(self._baselines.of(each.node) for each in group):
                    yield Unit(place, body, group)
            elif step not in body.reached:
                continue
            elif inner := body.body_of(step):
                if self._is_derived_from(body, step, inner.cls):
                    yield Unit(place, body, [step])
                    if not self._baselines.of(step.node):
                        self.untried_classes.append((body.module, step.node, inner.cls))
                # The merge of a class covers its values and functions.
                is_covered = self._baselines.of(step.node) is not None
                yield from self._units(inner, build, only_classes=is_covered)
            elif isinstance(step.node, FunctionNode):
                if body.has_opaque_decorators(step) or self._has_suspect_defaults(body, step):
                    yield Unit(place, body, [step])
            elif isinstance(step.node, ast.Expr | ast.ClassDef) and step.uses.has_call:
                if _is_edited(step):
                    yield Unit(place, body, [step])  # to learn what it has registered

    def _has_suspect_defaults(self, body: Body, step: Step) -> bool:
        """Tell whether code that may now do something else has computed a default of a `def`."""
        assert isinstance(step.node, FunctionNode)
        calls = body.run_of(step).calls
        return uses_of(*defaults(step.node.args).values()).has_call and not calls.isdisjoint(
            self._reach.suspects.global_readers
        )

    def _baseline(self, unit: Unit) -> Baseline | str:
        """Return the baseline of some statements, or why they have none."""
        place, body, steps, set_up_names = unit
        first = steps[0]
        live = [v for step in steps for n in step.binds if (v := body.get(n)) is not raw.MISSING]
        is_definition = isinstance(first.node, ScopeNode)
        seconds = sum(body.run_of(step).seconds for step in steps)
        if seconds > (_SLOW_DEFINITION if is_definition else SLOW):
            return "it is slow"
        if not is_definition and may_hold_a_resource(live):
            return "it may hold a resource"
        reads = {name for step in steps for name in step.uses.read_names}
        own = {name for step in steps for name in step.binds}
        if any(len(body.steps.old_binders.get(name, ())) > 1 for name in reads - own):
            if not is_definition:
                return "a name that it reads has been bound again since"
        nodes = [step.node for step in steps]
        is_value = groups.is_simple_assignment(first) and (len(steps) > 1 or not _is_edited(first))
        trial = run_trial(place, nodes, [v for v in live if not (is_value or raw.is_plain(v))])
        if trial.error is not None and isinstance(first.node, ast.Expr):
            # A call may refuse to register its argument twice.
            passed = (raw.resolve(body.lookup(path[0]), path[1:]) for path in first.uses.passes)
            if arguments := [v for v in passed if v is not raw.MISSING and not raw.is_plain(v)]:
                again = run_trial(place, nodes, arguments)
                trial = again if again.succeeded else trial
        if trial.error is not None:
            self._baselines.add_error(first.node, trial.error)
        if not trial.succeeded:
            return trial.obstacle
        if is_value and trial.has_effects_on_the_program:
            return "it changes other objects"
        built = trial.values.items()
        filled = {name for step in steps for name in step.uses.filled_names}.union(set_up_names)
        if is_value and any(v is body.get(n) for n, v in built if n in filled):
            return "it fills an object that is made elsewhere"
        is_untouched = is_value and all(Likeness().are_alike(v, body.get(n)) for n, v in built)
        work, unreached = body.work_of_a_script, self._unreached(body, first)
        return Baseline(nodes, trial, is_untouched, work, unreached, set_up_names)

    def _unreached(self, body: Body, step: Step) -> set[str]:
        inner = body.inner.get(step)
        if not inner or not body.run_of(step).calls.isdisjoint(self._reach.suspects.global_readers):
            return set()
        reached = {name for each in inner.reached for name in each.binds}
        return inner.steps.old_binders.keys() - reached

    def _is_derived_from(self, body: Body, step: Step, cls: type) -> bool:
        """Tell whether code that no adapter stands in for has taken part in making a class."""
        assert isinstance(step.node, ast.ClassDef)
        adapter = self._adapters.for_class(cls)
        if not adapter.can_be_merged:
            return False
        for node in step.node.decorator_list:
            path = path_of(node.func if isinstance(node, ast.Call) else node)
            callee = raw.resolve(body.lookup(path[0]), path[1:]) if path else raw.MISSING
            if not (adapter.is_decorator(callee) or decorators.is_repeatable(callee)):
                return True
        if not body.run_of(step).calls.isdisjoint(self._reach.suspects.global_readers):
            return True  # in its header, or as a `__set_name__`
        return hooks.has_unknown_hooks(cls, adapter.conventions)


def _is_edited(old: Step) -> bool:
    return old.twin is None or old.twin.changed
