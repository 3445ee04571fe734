"""Reads the old statements of a module or class together with their record and their values."""

import ast
import builtins
import sys
from functools import cached_property
from types import FunctionType
from typing import Any

from rewire._apply.prediction.own_packages import OwnPackages
from rewire._apply.statements.def_statement import is_transparent_decorator
from rewire._apply.statements.imports import is_star
from rewire._diff.names import mangled, path_of
from rewire._diff.plan import Plan
from rewire._diff.runs import Run, Runs
from rewire._diff.source import FunctionNode
from rewire._diff.steps import BodyPlan, Step, is_main_guard
from rewire._loading.registry import LoadedModule
from rewire._loading.summary import absolute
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
        self._calls: dict[Step, frozenset[int]] = {}

    @cached_property
    def work_of_a_script(self) -> set[ast.stmt]:
        """Where the script tells its own objects to do something. What that leaves is state."""
        if self.module.name != "__main__" or self.node:
            return set()
        found, own = set[ast.stmt](), OwnPackages()
        for step in self.steps.old:
            if isinstance(step.node, ast.Expr) and isinstance(call := step.node.value, ast.Call):
                if (path := path_of(call.func)) and len(path) > 1:
                    owner = raw.resolve(self.lookup(path[0]), path[1:-1])
                    method = raw.class_attribute(type(owner), path[-1])
                    if type(method) is FunctionType and method.__module__ in own:
                        found.add(step.node)
        return found

    def get(self, name: str) -> Any:
        if self.node is None:
            return self.module.namespace.get(name, raw.MISSING)
        return raw.class_dict(self.cls).get(mangled(name, self.node.name), raw.MISSING)

    def lookup(self, name: str) -> Any:
        value = self.get(name)
        for outer in (self.module.namespace, vars(builtins)):
            value = outer.get(name, raw.MISSING) if value is raw.MISSING else value
        return value

    @cached_property
    def _main_guards(self) -> set[Step]:
        steps = (*self.steps.old, *self.steps.new)
        return {step for step in steps if not step.parent and is_main_guard(step.node)}

    def has_run(self, step: Step) -> bool:
        run = self.runs.get(step.index)
        return bool(run and run.is_finished) and step.top not in self._main_guards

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
        made = isinstance(step.node, ast.ClassDef) and self.plan.old.definition_of(step.node)
        if not made:
            return self.run_of(step).calls
        if step not in self._calls:
            bodies = history_of(self.module).record.bodies
            classes = (each for each in made.walk() if each.kind == "class")
            runs = (run for each in classes for run in bodies.get(each.descriptor, {}).values())
            self._calls[step] = self.run_of(step).calls.union(*(run.calls for run in runs))
        return self._calls[step]

    def given_other_values_by(self, step: Step) -> set[str]:
        """Return the names that a statement binds, but for those that are imported as before."""
        if not isinstance(step.node, ast.ImportFrom):
            return step.binds
        return {name for name in step.binds if not self._keeps_its_origin(name)}

    def _keeps_its_origin(self, name: str) -> bool:
        """Tell whether a name can only hold what it does, or else nothing, on a fresh start."""
        old, new = self.steps.old_binders.get(name, []), self.steps.new_binders.get(name, [])
        origins = {origin for step in (*old, *new) for origin in self._origins(step, name)}
        module, attribute = origins.pop() if len(origins) == 1 else (None, "")
        source = raw.own_dict(sys.modules.get(module or ""))
        if not old or source.get(attribute, raw.MISSING) is not self.get(name):
            return False
        if any(step.parent is None for step in new):
            return True
        has_stars = any(map(is_star, self.steps.new))
        return not (has_stars or self.node or name in vars(builtins))

    def _origins(self, step: Step, name: str) -> list[tuple[str | None, str]]:
        node, package = step.node, self.module.namespace.get("__package__")
        if not isinstance(node, ast.ImportFrom):
            return [(None, "")]
        module = absolute("." * node.level + (node.module or ""), package)
        return [(module, each.name) for each in node.names if name == (each.asname or each.name)]

    def has_opaque_decorators(self, step: Step) -> bool:
        assert isinstance(step.node, FunctionNode)
        callees = (d.func if isinstance(d, ast.Call) else d for d in step.node.decorator_list)
        paths = map(path_of, callees)
        return not all(p and is_transparent_decorator(self.lookup(p[0]), p) for p in paths)
