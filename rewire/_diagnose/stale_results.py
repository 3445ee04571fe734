"""Names the results that old code computed, and that a reload leaves as they are."""

import ast
from collections.abc import Iterable, Iterator
from types import FunctionType
from typing import Any

from rewire._bytecode import derive
from rewire._bytecode.definitions import Definition
from rewire._diagnose.memoised_results import memoised_results
from rewire._diff.dependencies import DependencyGraph, RecordedStatement
from rewire._diff.names import Path, path_of, uses_of
from rewire._diff.source import FunctionNode, Loop, ScopeNode
from rewire._loading import registry, summary
from rewire._loading.registry import LoadedModule
from rewire._model import hierarchy, raw
from rewire._model.events import Note
from rewire._model.notes import EDIT_THE_STATEMENT, Code, listed
from rewire._runtime.applied import AppliedBatch, AppliedModule
from rewire._runtime.record import all_calls
from rewire._runtime.switching import history_of

_MOST_NAMES = 12
_MOST_CAUSES = 3
_SET_UP_BY = "stale: classes made before this edit were set up by the old {}"
_REMAKE = "restart the program to have them made anew"


class StaleResults:
    """Follows the batch's changes through the dependency graphs to what was made of them.

    A cause is the name of an edited function, or of a value that a function reads.
    """

    def __init__(self, batch: AppliedBatch) -> None:
        self._batch = batch
        self._causes: dict[int, str] = {}  # by the key of a function that now does something else
        # For calls that the record has not seen: what may reach a cause, by the id of the callable.
        self._callables: dict[int, tuple[str, int | None]] = {}
        self._names: set[str] = set()
        self._unrecorded_names: set[str] = set()
        self._reshaped_classes: set[int] = set()

    def notes(self) -> Iterator[Note]:
        for module in self._batch.modules:
            graph = DependencyGraph(module.plan.new, module.history.module.flags[0])
            changed = self._changed_definitions(module, graph)
            reached = graph.with_callers(changed)
            self._remember(module, graph, changed, reached)
            yield from memoised_results(module, reached)
            yield from _classes_made_at_run_time(module, reached)
        if self._causes or self._callables:
            edited = [module.history.module for module in self._batch.modules]
            for loaded in filter(self._may_be_affected, dict.fromkeys(edited + registry.modules())):
                yield from self._statements(loaded)

    def _changed_definitions(
        self, module: AppliedModule, graph: DependencyGraph
    ) -> dict[Definition, str]:
        """Return the functions and classes whose own work has changed, each with its cause."""
        changed = {}
        for diff in module.plan.members.values():
            if diff.new and diff.new.definition.kind == "function" and diff.own_code_edited:
                if graph.key_of(diff.new.definition) not in self._batch.followed_functions:
                    changed[diff.new.definition] = diff.new.definition.code.co_qualname
        for name, old in module.rebound.items():
            if old is not raw.MISSING:
                for reader in graph.readers_of(name):
                    changed.setdefault(reader, name)
        for name in _filled_tables(module):
            for reader in _readers_of_table(module, graph, name):
                changed.setdefault(reader, name)
        for definition, name in self._classes_with_other_defaults(module):
            changed.setdefault(definition, name)
        return changed

    def _classes_with_other_defaults(
        self, module: AppliedModule
    ) -> Iterator[tuple[Definition, str]]:
        """Yield those whose generated constructor, as a dataclass has, copies a changed default."""
        outline = module.plan.new
        for change in self._batch.changes:
            if (change.kind, change.what, change.file) != ("changed", "value", outline.filename):
                continue
            owner, _, field = change.name.rpartition(".")
            definition = outline.by_descriptor.get(owner)
            node = definition and outline.node_of(definition)
            if (
                definition
                and isinstance(node, ast.ClassDef)
                and (node.decorator_list or node.bases)
            ):
                fields = (n.target for n in node.body if isinstance(n, ast.AnnAssign) and n.value)
                if (field,) in map(path_of, fields):
                    yield definition, change.name

    def _remember(
        self,
        module: AppliedModule,
        graph: DependencyGraph,
        changed: dict[Definition, str],
        reached: dict[Definition, str],
    ) -> None:
        self._causes |= {graph.key_of(each): cause for each, cause in changed.items()}
        for definition, cause in reached.items():
            first, *rest = definition.code.co_qualname.split(".")
            value = raw.resolve(module.history.namespace.get(first, raw.MISSING), tuple(rest))
            if value is raw.MISSING:
                continue
            is_class = definition.kind == "class"
            self._callables[id(value)] = cause, None if is_class else graph.key_of(definition)
            self._names.add(word := "!" + definition.code.co_name)
            if is_class and definition in changed:
                self._reshaped_classes.add(id(value))
            if id(value) in self._reshaped_classes or not (is_class or _reports_calls(value)):
                self._unrecorded_names.add(word)

    def _may_be_affected(self, module: LoadedModule) -> bool:
        """Rule out most modules without parsing them."""
        calls, misses_calls = all_calls(module)
        if not self._causes.keys().isdisjoint(calls):
            return True
        names = self._names if misses_calls else self._unrecorded_names
        return bool(names) and summary.mentions_any(module.summary, names)

    def _statements(self, module: LoadedModule) -> Iterator[Note]:
        history = history_of(module)
        outline = history.outline
        history.record.catch_up(outline)
        applied = [each for each in self._batch.modules if each.history is history]
        executed = {(node.lineno, node.col_offset) for each in applied for node in each.executed}
        stale: dict[tuple[str, bool], list[RecordedStatement]] = {}  # each is named once
        graph = DependencyGraph(outline, module.flags[0])
        for statement in graph.statements(history.record.bodies):
            node, run = statement.step.node, statement.run
            is_old = run.started < self._batch.started
            if is_old and run.is_finished and (node.lineno, node.col_offset) not in executed:
                if _may_keep_a_result(node, module):
                    if causes := self._causes_of(statement, module.namespace):
                        key = _some_of(causes), isinstance(node, ast.ClassDef)
                        stale.setdefault(key, []).append(statement)
        for (cause, are_classes), statements in stale.items():
            names = _joined(map(_name_of, statements))
            place = outline.filename, statements[0].step.node.lineno
            if are_classes:
                reason = _SET_UP_BY.format(cause)
                yield Code.STALE_CLASS_HOOK.note(names, *place, reason, _REMAKE)
            else:
                reason = f"stale: computed at import with the old {cause}, and left as it is"
                yield Code.STALE_RESULT.note(names, *place, reason, EDIT_THE_STATEMENT)

    def _causes_of(self, statement: RecordedStatement, namespace: dict[str, Any]) -> list[str]:
        run = statement.run
        causes = {self._causes[key] for key in run.calls if key in self._causes}
        for path in _callees(statement):
            value = raw.resolve(namespace.get(path[0], raw.MISSING), path[1:])
            if id(value) in self._callables:
                cause, key = self._callables[id(value)]
                # A cache or a compiler may have answered the call without running the function.
                is_unseen = (
                    id(value) in self._reshaped_classes if key is None else key not in run.calls
                )
                if run.misses_calls or is_unseen:
                    causes.add(cause)
        return sorted(causes)


def _reports_calls(value: object) -> bool:
    """Tell whether it is a function whose every call passes a prologue."""
    if type(value) is not FunctionType or "__wrapped__" in vars(value):
        return False
    return derive.has_prologue(value.__code__)


def _callees(statement: RecordedStatement) -> set[Path]:
    """Return what a statement calls by name, and what it passes on if calls went unrecorded."""
    node = statement.step.node
    if not isinstance(node, ScopeNode):
        uses = statement.step.uses
        return uses.reads if statement.run.misses_calls and uses.has_call else uses.calls
    decorators = (each.func if isinstance(each, ast.Call) else each for each in node.decorator_list)
    defaults = uses_of(node.args).calls if isinstance(node, FunctionNode) else set()
    return defaults | {path for each in decorators if (path := path_of(each))}


def _may_keep_a_result(node: ast.stmt, module: LoadedModule) -> bool:
    """Rule out imports, and the calls and loops that are the work of a script."""
    is_work = module.name == "__main__" and isinstance(node, ast.Expr | Loop)
    return not (is_work or isinstance(node, ast.Import | ast.ImportFrom | ast.Assert))


def _name_of(statement: RecordedStatement) -> str:
    step = statement.step
    if isinstance(step.node, ScopeNode | ast.Assign | ast.AnnAssign | ast.AugAssign) and step.binds:
        return ", ".join(statement.prefix + name for name in sorted(step.binds))
    return step.source.headline(step.node)


def _some_of(causes: list[str]) -> str:
    return listed(causes[:_MOST_CAUSES]) + (" and others" if causes[_MOST_CAUSES:] else "")


def _joined(names: Iterable[str]) -> str:
    unique = list(dict.fromkeys(names))
    more = len(unique) - _MOST_NAMES
    return ", ".join(unique[:_MOST_NAMES]) + (f" and {more} more" if more > 0 else "")


def _filled_tables(module: AppliedModule) -> list[str]:
    """Return the names of the containers that the batch's statements have put things into."""
    simple = (node for node in module.executed if not isinstance(node, ScopeNode))
    names = uses_of(*simple).filled_names
    return sorted(name for name in names if raw.is_container(module.history.namespace.get(name)))


def _readers_of_table(module: AppliedModule, graph: DependencyGraph, name: str) -> list[Definition]:
    """Return the functions that read a table without filling it, or have it as a default."""
    readers = [each for each in graph.readers_of(name) if each not in graph.fillers_of(name)]
    for definition in module.plan.new.root.walk():
        node = module.plan.new.node_of(definition)
        if isinstance(node, FunctionNode) and name in uses_of(node.args).read_names:
            readers.append(definition)
    return readers


def _classes_made_at_run_time(
    module: AppliedModule, reached: dict[Definition, str]
) -> Iterator[Note]:
    """Name the classes that an edited hook has set up in some call, of which there is no record."""
    for hook, cause in reached.items():
        name, owner = hook.code.co_name, hook.parent
        diff = module.plan.members.get(hook.descriptor)
        if not owner or owner.kind != "class" or (diff and not diff.old):
            continue
        for cls in module.classes_of(owner):
            made: list[type] = []
            if name == "__init_subclass__":
                made = hierarchy.descendants(cls)
            elif name in ("__new__", "__init__") and hierarchy.derives_from(cls, type):
                everything = hierarchy.descendants(object)
                made = [each for each in everything if hierarchy.derives_from(type(each), cls)]
            if names := sorted(n for n in map(raw.qualified_name, made) if "<locals>" in n):
                place = module.plan.new.filename, hook.code.co_firstlineno
                reason = _SET_UP_BY.format(listed([cause]))
                yield Code.STALE_CLASS_HOOK.note(_joined(names), *place, reason, _REMAKE)
