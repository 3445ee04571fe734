"""Works out what a batch means for the statements that have registered something."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from contextlib import suppress
from importlib.util import resolve_name

from rewire._apply.functions.scope import ModuleScope
from rewire._apply.statements.def_statement import opaque_decorators
from rewire._diff.source import FunctionNode, first_line
from rewire._diff.steps import BodyPlan, Step
from rewire._extension.edit import Edit
from rewire._extension.module_steps import ModuleSteps, modules_of, steps_by_line
from rewire._extension.registries.call_sites import Run, Site
from rewire._extension.registries.recorder import Recorder
from rewire._extension.registries.registrations import registrations_of
from rewire._extension.registries.setup_calls import SetupCall


class SiteUpdate:
    """Moves each site to its new line, and finds those whose registrations no longer stand."""

    def __init__(self, recorder: Recorder, edit: Edit) -> None:
        self._recorder = recorder
        self._edit = edit
        self._modules = {each.module: each for each in modules_of(edit)}
        self._void: set[Site] = set()
        everything = list(recorder.all)
        self._registering = {call.site for known in everything for call in known.calls}
        self._constructing = {known.site for known in everything if known.registry.is_renewable}

    def run(self) -> None:
        # Modules come first, and callers before what they call.
        for run in self._recorder.call_sites.runs():
            loaded = run.module()
            if loaded and (module := self._modules.get(loaded)) and run.sites:
                if run.descriptor is None:
                    self._update_module(module, run)
                elif run.serial < self._recorder.batch_start:
                    self._update_call(module, run)

    def imports(self, name: str) -> bool:
        """Tell whether an import in one of the batch's modules names this module."""
        return any(name in _imported_by(module) for module in self._modules.values())

    def is_void(self, site: Site | None) -> bool:
        """Tell whether a statement that led to the site is gone, or has run again."""
        return site is not None and not self._void.isdisjoint(site.chain())

    def _update_module(self, module: ModuleSteps, run: Run) -> None:
        steps = self._old_steps(run, module.body)
        for step in module.stale_steps():
            sites = {site for site, old in steps.items() if old is step.twin}
            self._refresh(module, step, sites)
        for site, old in steps.items():
            new = old.twin
            if new is None or module.has_run(new) or module.is_left_out(new):
                self._void.add(site)
            if site in self._registering and _is_settled(module, old):
                module.withdraw_notes(new or old)
        self._move(run, module.body, steps)

    def _refresh(self, module: ModuleSteps, step: Step, sites: set[Site]) -> None:
        """Run a stale statement again, which is safe since what it registered can be undone."""
        node = step.node
        if isinstance(node, ast.Assign | ast.AnnAssign):
            if isinstance(node.value, ast.Call) and sites & self._constructing:
                module.evaluate(node.value)  # what it makes succeeds the object under the name
                module.count_as_run(step)
        elif isinstance(node, ast.Expr | ast.For) and sites & self._registering:
            module.run_again(step)

    def _update_call(self, module: ModuleSteps, run: Run) -> None:
        diff = module.plan.members.get(run.descriptor or "")
        old, new = diff and diff.old and diff.old.node, diff and diff.new and diff.new.node
        if not (diff and isinstance(old, FunctionNode) and isinstance(new, FunctionNode)):
            return
        body = BodyPlan(module.plan.old, old.body, module.plan.new, new.body)
        steps = self._old_steps(run, body)
        if diff.edited and run.frame and not self.is_void(run.caller):
            undone = SetupCall(self._recorder, module, run, diff, body).follow(set(steps.values()))
            self._void.update(site for site, step in steps.items() if step in undone)
        self._move(run, body, steps)

    def _old_steps(self, run: Run, body: BodyPlan) -> dict[Site, Step]:
        by_line = steps_by_line(body.old)
        sites = (site for site in run.sites if site.serial < self._recorder.batch_start)
        return {site: by_line[site.line] for site in sites if site.line in by_line}

    def _move(self, run: Run, body: BodyPlan, steps: dict[Site, Step]) -> None:
        self._edit.on_rollback(_place, [(site, site.line) for site in steps])
        _place((site, first_line(old.twin.node)) for site, old in steps.items() if old.twin)
        by_line = steps_by_line(body.new)
        fresh = [site for site in run.sites if site.serial > self._recorder.batch_start]
        _place((s, first_line(by_line[s.line].node)) for s in fresh if s.line in by_line)
        # In an import cycle a statement may run more than once, and the last time counts.
        fresh.sort(key=lambda site: site.serial)
        last = {site.line: site.fragment for site in fresh}
        self._void.update(site for site in fresh if site.fragment is not last[site.line])
        run.is_edited = True


def _imported_by(module: ModuleSteps) -> set[str]:
    """Return the full names of what a module's new source imports, and of their packages."""
    names = []
    for node in ast.walk(module.plan.new.tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            with suppress(ImportError):  # it points beyond the top-level package
                base = resolve_name(relative, module.namespace.get("__package__"))
                names += [f"{base}.{alias.name}" for alias in node.names]
    return {name.rsplit(".", cut)[0] for name in names for cut in range(name.count(".") + 1)}


def _place(lines: Iterable[tuple[Site, int]]) -> None:
    for site, line in lines:
        site.line = line


def _is_settled(module: ModuleSteps, old: Step) -> bool:
    """Tell whether redoing a statement's registrations answers all of the core's notes on it."""
    if old.twin is None:
        return isinstance(old.node, FunctionNode | ast.Expr | ast.For)
    node = old.twin.node
    if not isinstance(node, FunctionNode):
        return isinstance(node, ast.Expr) and module.has_run(old.twin)
    diff, swap = module.plan.diff_of(node), module.update.swap
    is_renamed = old.twin.binds != old.binds
    is_redeclared = diff and (is_renamed or swap.new_signatures.intersection(swap.functions(diff)))
    if not (is_redeclared or module.has_run(old.twin)):
        return False
    # A new signature is news to the decorators that stay, and new decorators to those that go.
    form = old.node if isinstance(old.node, FunctionNode) and not is_redeclared else node
    owners = (
        name.removeprefix("@").split(".")[:-1]
        for name in opaque_decorators(ModuleScope(module.update.swap), form)
    )
    return all(path and registrations_of(module.value_of(tuple(path))) for path in owners)
