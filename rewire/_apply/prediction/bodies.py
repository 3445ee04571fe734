"""Reads the old statements of a module or class together with their record and their values."""

import ast
import builtins
from typing import Any

from rewire._apply.statements.def_statement import is_transparent_decorator
from rewire._diff.names import mangled, path_of
from rewire._diff.plan import Plan
from rewire._diff.runs import Run, Runs
from rewire._diff.source import FunctionNode
from rewire._diff.steps import BodyPlan, Step, is_main_guard
from rewire._loading.registry import LoadedModule
from rewire._model import raw
from rewire._runtime.switching import history_of


class Body:
    """The old statements of a module or of a class, with what they have left there."""

    def __init__(
        self, module: LoadedModule, plan: Plan, steps: BodyPlan, descriptor: str, cls: Any = None
    ) -> None:
        self.module, self.plan, self.steps, self.cls = module, plan, steps, cls
        self.runs: Runs = history_of(module).record.bodies.get(descriptor, {})
        self.node: ast.ClassDef | None = None
        self.reached: dict[Step, None] = {}
        self.doubtful: set[Step] = set()
        """Those whose calls have only read some attribute that is named like a suspect one."""
        self.inner: dict[Step, Body] = {}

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

    def body_of(self, step: Step) -> "Body | None":
        """Return the body of a class statement, if its name holds its class."""
        node, twin = step.node, step.twin
        if step not in self.inner and isinstance(node, ast.ClassDef) and twin:
            cls, definition = self.get(node.name), self.plan.old.definition_of(node)
            if definition and raw.is_a(cls, type) and isinstance(twin.node, ast.ClassDef):
                steps = BodyPlan(self.plan.old, node.body, self.plan.new, twin.node.body)
                self.inner[step] = Body(self.module, self.plan, steps, definition.descriptor, cls)
                self.inner[step].node = node
        return self.inner.get(step)

    def calls_of(self, step: Step) -> frozenset[int]:
        """Return the keys of the functions that ran under a statement, in a class's body too."""
        calls = self.run_of(step).calls
        if isinstance(step.node, ast.ClassDef) and (made := self.plan.old.definition_of(step.node)):
            for descriptor, runs in history_of(self.module).record.bodies.items():
                if f"{descriptor}.".startswith(f"{made.descriptor}."):
                    calls = calls.union(*(run.calls for run in runs.values()))
        return calls

    def has_opaque_decorators(self, step: Step) -> bool:
        assert isinstance(step.node, FunctionNode)
        callees = (d.func if isinstance(d, ast.Call) else d for d in step.node.decorator_list)
        paths = map(path_of, callees)
        return not all(p and is_transparent_decorator(self.lookup(p[0]), p) for p in paths)
