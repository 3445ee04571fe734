"""Follows an edit of a function that has set up an owner, as `create_app` has.

It is not called again, since that would make another app. Only its new and edited registrations
run, with the variables that the call left behind.
"""

from __future__ import annotations

import ast
from types import CellType, FunctionType
from typing import Any

from rewire._bytecode import shapes
from rewire._diff import fingerprints
from rewire._diff.members import MemberDiff
from rewire._diff.names import Path, path_of
from rewire._diff.source import FunctionNode, ScopeNode, without_hint
from rewire._diff.steps import BodyPlan, Step
from rewire._extension.module_steps import ModuleSteps, differences, place_of
from rewire._extension.registries.call_sites import Run
from rewire._extension.registries.recorder import Recorder
from rewire._extension.registries.registrations import registrations_of
from rewire._model import raw
from rewire._runtime import fragments


class SetupCall:
    """Applies the edited registrations of a function to one finished call of it."""

    def __init__(
        self, recorder: Recorder, module: ModuleSteps, run: Run, diff: MemberDiff, body: BodyPlan
    ) -> None:
        self._recorder = recorder
        self._module = module
        self._run = run
        self._body = body
        self._definition = diff.latest.definition
        self._name = self._definition.code.co_qualname
        self._variables = set(shapes.slot_names(self._definition.code))
        self._cells = dict(run.cells or self._cells_of_the_call())

    def follow(self, registered: set[Step]) -> set[Step]:
        """Run what is new, and return the old statements whose registrations no longer stand.

        `registered` are the old statements that have registered something.
        """
        body, edited = self._body, differences(self._body)
        if not (registered and any(map(self._uses_an_owner, body.old + body.new))):
            return set()
        for step in edited:
            if any(registrations_of(self._value_of((name,))) for name in _old_binds(step, body)):
                if not isinstance(step.node, ast.Import | ast.ImportFrom):
                    self._note(step, "it makes an object that the program is already using")
                    return set()
        chosen = self._with_what_they_need([step for step in body.new if self._must_run(step)])
        for step in chosen:
            self._cells |= {name: CellType() for name in step.binds}
        for step in chosen:
            if self._is_reached(step, registered):
                self._execute(step, without_hint(step.node))
        self._module.transaction.journal.at_commit(setattr, self._run, "cells", self._cells)
        gone = {step for step in body.old if not step.twin}
        left = [step for step in edited if not self._is_followed(step, chosen, registered)]
        for step in left:
            if step in body.new and self._uses_an_owner(step):
                self._note(step, "only registrations are run again")
        self._withdraw_notes(chosen, completely=not left)
        return gone | {step.twin for step in chosen if step.twin}

    def _must_run(self, step: Step) -> bool:
        node, twin = step.node, step.twin
        if not self._registers(step):
            return False
        if not (twin and isinstance(node, FunctionNode) and isinstance(twin.node, FunctionNode)):
            return step.changed
        diff = self._module.plan.diff_of(node)
        if not (diff and diff.old) or diff.signature_edited:  # its defaults may name variables
            return True
        had = diff.old.definition.code.co_freevars
        return not self._captured_by(step) <= set(had) or (
            fingerprints.decorators(node) != fingerprints.decorators(twin.node)
        )

    def _registers(self, step: Step) -> bool:
        node = step.node
        if isinstance(node, FunctionNode):
            return any(
                registrations_of(self._value_of(path[:-1])) for path in step.uses.calls if path[1:]
            )
        statements = node.body if isinstance(node, ast.For) else [node]
        return any(isinstance(each, ast.Expr) and self._is_setup(each.value) for each in statements)

    def _is_setup(self, call: ast.expr) -> bool:
        """Recognise a recorded method's call, or a watched function's that is given an owner."""
        if not (isinstance(call, ast.Call) and (callee := path_of(call.func))):
            return False
        if callee[1:] and registrations_of(owner := self._value_of(callee[:-1])):
            return self._recorder.is_registering_method(owner, callee[-1])
        function = self._value_of(callee)
        is_watched = type(function) is FunctionType and shapes.label(function.__code__)
        is_new_here = callee[0] in self._variables and callee[0] not in self._cells
        return bool(is_watched or is_new_here) and any(
            (path := path_of(argument)) and registrations_of(self._value_of(path))
            for argument in call.args
        )

    def _with_what_they_need(self, steps: list[Step]) -> list[Step]:
        """Add the statements that give them their new variables. Leave out those that lack one."""
        chosen: set[Step] = set()
        for step in steps:
            needed, todo = {step}, [step]
            while todo:
                user = todo.pop()
                names = user.uses.read_names | {path[0] for path in user.uses.hints}
                for name in (names | self._captured_by(user)) & self._variables - user.binds:
                    binders = self._body.new_binders.get(name, [])
                    fresh = [s for s in binders if not s.arms and self._gives_anew(s, name)]
                    if not fresh and name not in self._cells:
                        needed, todo = set(), []
                        break
                    todo += [binder for binder in fresh if binder not in needed]
                    needed.update(fresh)
            chosen |= needed
        return sorted(chosen, key=lambda step: step.index)

    def _gives_anew(self, step: Step, name: str) -> bool:
        """Tell whether a statement may bind a variable again. It must not replace state."""
        if name not in self._cells:
            return step.changed
        is_import = isinstance(step.node, ast.Import | ast.ImportFrom)
        return is_import or (step.changed and raw.is_plain(self._value_of((name,))))

    def _is_reached(self, step: Step, registered: set[Step]) -> bool:
        parent = step.parent
        if parent is None or any(each.twin in registered for each in parent.arms[step.arm]):
            return True
        if not self._is_reached(parent, registered):
            return False
        if not isinstance(parent.node, ast.If):
            return step.arm == 0
        test = ast.copy_location(ast.Return(parent.node.test), parent.node)
        return step.arm == (0 if self._execute(parent, test) else 1)

    def _is_followed(self, step: Step, chosen: list[Step], registered: set[Step]) -> bool:
        is_import = isinstance(step.node, ast.Import | ast.ImportFrom)
        is_gone = step not in self._body.new
        return (
            step in chosen
            or (is_gone and (step in registered or is_import))
            or (isinstance(step.node, ScopeNode) and bool(step.twin) and not self._must_run(step))
        )

    def _execute(self, step: Step, node: ast.stmt) -> Any:
        owner, stand_ins = self._definition.type, self._recorder.call_sites.stand_ins
        class_name = owner.code.co_name if owner.kind == "class" else None
        build = self._module.update.swap.build
        code = fragments.compile_in_function(build, [node], self._variables, (), class_name, {})
        code = code.replace(co_name=self._definition.code.co_name)
        closure = fragments.closure_of(code, self._cells)
        stand_ins[id(code)] = self._run
        try:
            with self._module.transaction.user_code.running(place_of(step)):
                return FunctionType(code, self._module.namespace, None, None, closure)()
        finally:
            del stand_ins[id(code)]

    def _withdraw_notes(self, chosen: list[Step], *, completely: bool) -> None:
        swap = self._module.update.swap
        diffs = [self._module.plan.diff_of(step.node) for step in chosen]
        if completely:
            diffs.append(self._module.plan.members[self._definition.descriptor])
        self._module.transaction.report.followed_functions.update(
            swap.key_of(diff) for diff in diffs if diff
        )

    def _note(self, step: Step, why: str) -> None:
        reason = f"`{self._name}` has run already, and this statement is not applied: {why}"
        self._module.note(step, reason, "restart the program to apply it")

    def _uses_an_owner(self, step: Step) -> bool:
        names = step.uses.read_names | step.uses.filled_names
        return any(registrations_of(self._value_of((name,))) for name in names)

    def _captured_by(self, step: Step) -> set[str]:
        definition = self._module.plan.new.definition_of(step.node)
        return set(definition.code.co_freevars) if definition else set()

    def _value_of(self, path: Path) -> Any:
        if path[0] in self._cells:
            return raw.resolve(raw.cell_value(self._cells[path[0]]), path[1:])
        return self._module.value_of(path)

    def _cells_of_the_call(self) -> dict[str, CellType]:
        """Return the call's variables as cells, sharing those that its closures have."""
        assert self._run.frame
        values = dict(self._run.frame.f_locals)
        cells = {name: CellType(value) for name, value in values.items()}
        for value in values.values():
            for _ in range(16):
                if type(value) is FunctionType:
                    outer, _, name = value.__code__.co_qualname.rpartition(".<locals>.")
                    if outer == self._name and name in values:
                        cells |= zip(
                            value.__code__.co_freevars, value.__closure__ or (), strict=True
                        )
                value = raw.own_dict(value).get("__wrapped__")
        return cells


def _old_binds(step: Step, body: BodyPlan) -> set[str]:
    old = step.twin if step in body.new else step
    return old.binds if old and not isinstance(old.node, ast.For) else set()
