"""Stands in for the record of an import that rewire has not seen."""

import ast
import builtins
import zlib
from bisect import bisect_right
from collections.abc import Mapping
from types import CodeType, FrameType
from typing import Any

from rewire._adopt.blocks import Blocks
from rewire._adopt.call_facts import call_facts
from rewire._adopt.call_search import CallSearch, Scope, Sources
from rewire._bytecode.definitions import MODULE, Definition
from rewire._diff.names import mangled
from rewire._diff.runs import Run, Runs
from rewire._diff.source import Outline, own_parts
from rewire._diff.steps import Step, steps_of
from rewire._loading.registry import LoadedModule
from rewire._model import raw
from rewire._runtime import frames, lookup

_WITHOUT_CALLS = Run()


class TopLevel:
    """A module's own body that runs in plain code, and how far it has got.

    `indexes` gives the top-level statement of the adopted source for lines of the code.
    """

    def __init__(self, code: CodeType, indexes: Mapping[int, int]) -> None:
        self.code = code
        self._lines = sorted(indexes)
        self._indexes = indexes

    def index_of(self, frame: FrameType) -> int:
        at = bisect_right(self._lines, frame.f_lineno or 0)
        return self._indexes[self._lines[at - 1]] if at else 0

    def running_index(self) -> int | None:
        for top in frames.innermost_frames().values():
            for frame in frames.outwards(top):
                if frame.f_code is self.code:
                    return self.index_of(frame)
        return None


class InferredRecord:
    """Tells which statements of an adopted module have run, and what they have called."""

    def __init__(self, module: LoadedModule, top_level: TopLevel | None) -> None:
        self._module = module
        self._packed_source = module.packed_source
        self._top_level = top_level
        self._runs: dict[str, Runs] | None = None
        self._index: int | None = None  # of the statement that was running at the inference
        self._calls: tuple[frozenset[int], bool] = frozenset(), False

    @property
    def source(self) -> bytes:
        return zlib.decompress(self._packed_source)

    def running_index(self) -> int | None:
        """Return the index of the top-level statement that is running, if one is."""
        index = self._top_level.running_index() if self._top_level else None
        if index is None:
            self._top_level = None
        return index

    def runs(self, sources: Sources | None = None) -> dict[str, Runs]:
        """Return the runs of the adopted source, by the descriptor of the module or class."""
        index = self.running_index()
        if self._runs is None or index != self._index:
            sources = sources or Sources()
            outline = sources.outlines.get(self._module)
            outline = outline or Outline(self.source, self._module.filename)
            inference = _Inference(self._module, outline, sources)
            inference.read_body(outline.root, outline.tree.body, None, index)
            self._runs, self._index = inference.bodies, index
            runs = [run for body in self._runs.values() for run in body.values()]
            calls = frozenset[int]().union(*(run.calls for run in runs))
            self._calls = calls, any(run.misses_calls for run in runs)
        return self._runs

    def all_calls(self) -> tuple[frozenset[int], bool]:
        self.runs()
        return self._calls


class _Inference:
    """Makes the runs of one module's statements."""

    def __init__(self, module: LoadedModule, outline: Outline, sources: Sources) -> None:
        self.bodies: dict[str, Runs] = {}
        self._module, self._outline, self._sources = module, outline, sources

    def read_body(
        self, definition: Definition, body: list[ast.stmt], cls: type | None, running: int | None
    ) -> None:
        namespace = self._module.namespace
        values = raw.class_dict(cls) if cls else namespace
        outer = lookup.lookup_in(namespace, vars(builtins))

        def own(name: str) -> Any:
            return values.get(mangled(name, definition.code.co_name if cls else None), raw.MISSING)

        def visible(name: str) -> Any:
            return outer(name) if (value := own(name)) is raw.MISSING else value

        steps = steps_of(self._outline, body)
        blocks = Blocks(self._outline, steps, own, visible)
        runs = self.bodies[definition.descriptor if cls else MODULE] = {}
        finished = set(body[:running])
        todo = [step for step in steps if step.node in finished]
        while todo:
            step = todo.pop()
            run = self._run_of(step, own, visible)
            if step.arms:
                arms = blocks.that_ran(step)
                run = Run(calls=run.calls, misses_calls=run.misses_calls, arms=arms)
                todo += [inner for arm in arms or () for inner in step.arms[arm]]
            runs[step.index] = run
            node = step.node
            if isinstance(node, ast.ClassDef) and raw.is_a(made := own(node.name), type):
                if inner := self._outline.definition_of(node):
                    self.read_body(inner, node.body, made, None)
        if running is not None:
            current = (step for step in steps if step.node in body[running : running + 1])
            runs |= {step.index: Run(is_finished=False) for step in current}

    def _run_of(self, step: Step, own: lookup.Lookup, visible: lookup.Lookup) -> Run:
        node = step.node
        if isinstance(node, ast.Import | ast.ImportFrom):
            return _WITHOUT_CALLS
        nodes = own_parts(node) if step.arms else [node]
        if isinstance(node, ast.ClassDef):
            decorators = (ast.Call(each, [], []) for each in node.decorator_list)
            nodes = [*decorators, *node.bases, *node.keywords]
        facts, search = call_facts(nodes), CallSearch(self._sources)
        if isinstance(node, ast.ClassDef) and raw.is_a(cls := own(node.name), type):
            search.call_hooks(cls)
        elif not (facts.calls or facts.methods or facts.attributes or facts.has_computed_callee):
            return _WITHOUT_CALLS
        search.read(scope := Scope(self._module, self._outline, facts, visible))
        if isinstance(node, ast.Assign | ast.AnnAssign):
            search.call_spent_arguments(scope, [own(name) for name in step.binds])
        search.finish()
        if not search.keys:
            return _WITHOUT_CALLS
        return Run(calls=frozenset(search.keys), misses_calls=not search.is_complete)
