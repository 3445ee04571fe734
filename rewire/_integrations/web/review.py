"""What a batch means for the statements that have registered something."""

from __future__ import annotations

import ast
from collections.abc import Iterable

from rewire._apply.functions.scope import ModuleScope
from rewire._apply.statements.def_statement import opaque_decorators
from rewire._diff.source import FunctionNode, first_line
from rewire._diff.steps import BodyPlan, Step
from rewire._integrations.interface import Edit
from rewire._integrations.statements import ModuleEdit, modules_of, steps_by_line, withdraw_notes
from rewire._integrations.web.factories import Factory
from rewire._integrations.web.ledger import ledger_of
from rewire._integrations.web.origins import Run, Site
from rewire._integrations.web.routes import Routes


class Review:
    """Moves each site to its new line, and finds those whose registrations no longer stand."""

    def __init__(self, routes: Routes, edit: Edit) -> None:
        self._routes = routes
        self._edit = edit
        self._modules = {each.module: each for each in modules_of(edit)}
        self._void: set[Site] = set()
        ledgers = list(routes.ledgers)
        self._registering = {entry.site for ledger in ledgers for entry in ledger.entries}
        self._constructing = {ledger.site for ledger in ledgers if ledger.kind.is_renewable}

    def run(self) -> None:
        # Modules come first, and callers before what they call.
        for run in self._routes.origins.runs():
            loaded = run.module()
            if loaded and (module := self._modules.get(loaded)) and run.sites:
                if run.descriptor is None:
                    self._review_module(module, run)
                elif run.serial < self._routes.batch_start:
                    self._review_call(module, run)

    def imports(self, name: str) -> bool:
        """Whether an import in one of the batch's modules may be of this one."""
        parts = (
            part
            for module in self._modules.values()
            for node in ast.walk(module.plan.new.tree)
            if isinstance(node, ast.Import | ast.ImportFrom)
            for text in (getattr(node, "module", None) or "", *(each.name for each in node.names))
            for part in text.split(".")
        )
        return name.rpartition(".")[2] in parts

    def is_void(self, site: Site | None) -> bool:
        return site is not None and not self._void.isdisjoint(site.chain())

    def _review_module(self, module: ModuleEdit, run: Run) -> None:
        steps = self._old_steps(run, module.body)
        for step in module.stale_steps():
            sites = {site for site, old in steps.items() if old is step.twin}
            self._refresh(module, step, sites)
        for site, old in steps.items():
            new = old.twin
            if new is None or module.has_run(new) or module.is_left_out(new):
                self._void.add(site)
            if site in self._registering and _is_settled(module, old):
                withdraw_notes(module, new or old)
        self._move(run, module.body, steps)

    def _refresh(self, module: ModuleEdit, step: Step, sites: set[Site]) -> None:
        """Unlike the core we can take back what these did, so they may run again."""
        node = step.node
        if isinstance(node, ast.Assign | ast.AnnAssign):
            if isinstance(node.value, ast.Call) and sites & self._constructing:
                module.evaluate(node.value)  # what it makes succeeds the object under the name
                module.count_as_run(step)
        elif isinstance(node, ast.Expr | ast.For) and sites & self._registering:
            module.run_again(step)

    def _review_call(self, module: ModuleEdit, run: Run) -> None:
        diff = module.plan.members.get(run.descriptor or "")
        old, new = diff and diff.old and diff.old.node, diff and diff.new and diff.new.node
        if not (diff and isinstance(old, FunctionNode) and isinstance(new, FunctionNode)):
            return
        body = BodyPlan(module.plan.old, old.body, module.plan.new, new.body)
        steps = self._old_steps(run, body)
        if diff.edited and run.frame and not self.is_void(run.caller):
            undone = Factory(self._routes, module, run, diff, body).follow(set(steps.values()))
            self._void.update(site for site, step in steps.items() if step in undone)
        self._move(run, body, steps)

    def _old_steps(self, run: Run, body: BodyPlan) -> dict[Site, Step]:
        by_line = steps_by_line(body.old)
        sites = (site for site in run.sites if site.serial < self._routes.batch_start)
        return {site: by_line[site.line] for site in sites if site.line in by_line}

    def _move(self, run: Run, body: BodyPlan, steps: dict[Site, Step]) -> None:
        self._edit.on_rollback(_place, [(site, site.line) for site in steps])
        _place((site, first_line(old.twin.node)) for site, old in steps.items() if old.twin)
        by_line = steps_by_line(body.new)
        fresh = [site for site in run.sites if site.serial > self._routes.batch_start]
        _place((s, first_line(by_line[s.line].node)) for s in fresh if s.line in by_line)
        # In an import cycle a statement may run more than once, and the last time counts.
        fresh.sort(key=lambda site: site.serial)
        last = {site.line: site.fragment for site in fresh}
        self._void.update(site for site in fresh if site.fragment is not last[site.line])
        run.is_edited = True


def _place(lines: Iterable[tuple[Site, int]]) -> None:
    for site, line in lines:
        site.line = line


def _is_settled(module: ModuleEdit, old: Step) -> bool:
    """Whether redoing its registrations is all that the core's notes on a statement ask for."""
    if old.twin is None:
        return isinstance(old.node, FunctionNode | ast.Expr | ast.For)
    node = old.twin.node
    if not isinstance(node, FunctionNode):
        return isinstance(node, ast.Expr) and module.has_run(old.twin)
    diff = module.plan.diff_of(node)
    if not (
        diff and module.update.swap.new_signatures.intersection(module.update.swap.functions(diff))
    ):
        return False
    owners = (
        name.removeprefix("@").split(".")[:-1]
        for name in opaque_decorators(ModuleScope(module.update.swap), node)
    )
    return all(path and ledger_of(module.value_of(tuple(path))) for path in owners)
