"""Names the values that an import read from a data file which has changed since.

Nothing records which files an import reads. So this looks for changed files beside the modules,
for the statements that have their names, and tries those again.
"""

import ast
import os
import stat
import time
from collections.abc import Iterator

from rewire._apply.derived.baselines import may_hold_a_resource
from rewire._apply.derived.likeness import Likeness
from rewire._apply.derived.trial import SLOW, Place, run_trial
from rewire._apply.functions.caches import Caches
from rewire._apply.import_graph import ImportGraph
from rewire._apply.journal.transaction import Transaction
from rewire._apply.prediction.reach import Reach
from rewire._bytecode.definitions import MODULE
from rewire._diff.dependencies import DependencyGraph
from rewire._diff.names import uses_of
from rewire._diff.source import FunctionNode, ScopeNode
from rewire._diff.steps import Step, is_main_guard, steps_of
from rewire._loading import registry
from rewire._loading.registry import LoadedModule
from rewire._model import raw
from rewire._model.events import Note
from rewire._model.notes import EDIT_THE_STATEMENT, Code, listed
from rewire._runtime.history import Build
from rewire._runtime.switching import history_of

_CODE = (".py", ".pyc", ".pyi")
_MOST_ENTRIES = 2000  # a folder with more is a data set

_looked_at: dict[str, float] = {}
"""When each file had last changed, as it was looked at."""


def values_from_changed_files(transaction: Transaction) -> Iterator[Note]:
    """Name what would now be something else, once for a file's change."""
    modules = registry.modules()
    if not modules:
        return
    since = _time_of_import(modules[0])
    for path, changed_at in _data_files({os.path.dirname(module.path) for module in modules}):
        if changed_at > max(since, _looked_at.get(path, 0)):
            _looked_at[path] = changed_at
            name = os.path.basename(path)
            for module in modules:
                if os.fsencode(name) in module.source and _time_of_import(module) < changed_at:
                    for step, names in _outdated_statements(module, name):
                        reason = f"stale: it was read from {name}, which has changed since"
                        where = ", ".join(names), module.filename, step.node.lineno
                        yield Code.STALE_RESULT.note(*where, reason, EDIT_THE_STATEMENT)
                        yield from _values_computed_from(transaction, module, names)


def _values_computed_from(
    transaction: Transaction, module: LoadedModule, names: list[str]
) -> Iterator[Note]:
    """Yield a note for each module with statements that have used some stale values."""
    reach = Reach({}, ImportGraph({}))
    for name in names:
        reach.suspects.add(module.namespace, name, module.namespace.get(name))
    reach.spread(Caches(transaction))
    for other, body in reach.bodies.items():
        steps = [s for s in body.reached if s.binds and not isinstance(s.node, FunctionNode)]
        if steps:
            bound = dict.fromkeys(name for step in steps for name in sorted(step.binds))
            where = ", ".join(bound), other.filename, steps[0].node.lineno
            reason = f"stale: computed from {listed(names)} of `{module.name}`"
            yield Code.STALE_RESULT.note(*where, reason, "they follow once that is read again")


def _time_of_import(module: LoadedModule) -> float:
    started = next((mark[0] for mark in module.recording.marks().values()), time.perf_counter())
    return time.time() - (time.perf_counter() - started)


def _data_files(folders: set[str]) -> Iterator[tuple[str, float]]:
    """Yield the files in some folders, and in their subfolders that hold no module."""
    todo = list(folders)
    for folder in todo:  # it grows meanwhile
        try:
            names = os.listdir(folder)
            if len(names) > _MOST_ENTRIES:
                continue
            for name in names:
                if not (name.endswith(_CODE) or name.startswith((".", "__"))):
                    status = os.stat(path := os.path.join(folder, name))
                    if not stat.S_ISDIR(status.st_mode):
                        yield path, max(status.st_mtime, status.st_ctime)
                    elif folder in folders and path not in folders:
                        todo.append(path)
        except OSError:
            continue


def _outdated_statements(module: LoadedModule, file: str) -> Iterator[tuple[Step, list[str]]]:
    history = history_of(module)
    outline, runs = history.outline, history.record.bodies.get(MODULE, {})
    graph = DependencyGraph(outline, module.flags[0])
    place = Place(Build(history, outline, history.flags))
    paths: set[str] = set()  # the names that lead to the file
    for step in steps_of(outline, outline.tree.body):
        run = runs.get(step.index)
        if step.parent or isinstance(step.node, ScopeNode) or is_main_guard(step.node):
            continue
        if not (run and run.is_finished):
            continue
        inside = [step, *step.descendants()]
        inner_runs = [runs[each.index] for each in inside if each.index in runs]
        functions = [f for each in inner_runs for f in graph.functions_under(each)]
        nodes = [step.node, *filter(None, map(outline.node_of, functions))]
        mentioned = [part for node in nodes for part in ast.walk(node)]
        if not any(_leads_to(part, file, paths) for part in mentioned):
            continue
        paths.update(name for each in inside for name in each.binds)
        is_quick = sum(each.seconds for each in inner_runs) < SLOW
        if is_quick and (names := _differing(place, step, file)):
            yield step, names


def _leads_to(node: ast.AST, file: str, paths: set[str]) -> bool:
    if isinstance(node, ast.Constant) and type(node.value) is str:
        return os.path.basename(node.value) == file
    return isinstance(node, ast.Name) and node.id in paths


def _differing(place: Place, step: Step, file: str) -> list[str]:
    """Return the names to which a statement that reads the file would now give other values."""
    namespace = place.build.history.namespace
    if not step.arms and may_hold_a_resource(namespace.get(name) for name in step.binds):
        return []
    gone = step.uses.read_names - namespace.keys()  # as after a `del pkgutil`
    imports = [n for n in place.build.outline.tree.body if isinstance(n, ast.Import)]
    needed = [node for node in imports if uses_of(node).binds & gone]
    trial = run_trial(place, [*needed, step.node], [])
    read = (each for each in trial.observation.files_read if isinstance(each, str | os.PathLike))
    values = trial.values if trial.succeeded and file in map(os.path.basename, read) else {}
    return [
        name
        for name, value in sorted(values.items())
        if name not in gone and value is not raw.MISSING
        if not may_hold_a_resource([value])  # as the file itself does
        if not Likeness().are_alike(value, namespace.get(name, raw.MISSING))
    ]
