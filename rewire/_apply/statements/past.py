"""Which of the old statements ran, worked out from what they left behind."""

import ast
import copy
from typing import Any

from rewire._apply.functions.scope import Scope
from rewire._diff.names import path_of
from rewire._diff.source import FunctionNode, without_warnings
from rewire._diff.steps import BodyPlan, Step
from rewire._model import raw


class Past:
    def __init__(self, scope: Scope, plan: BodyPlan) -> None:
        self._scope = scope
        self._plan = plan
        self._arms: dict[Step, frozenset[int]] = {}

    def ran(self, old: Step | None) -> bool:
        if old is None or old.parent is None:
            return old is not None
        return self.ran(old.parent) and old.arm in self.arms(old.parent)

    def known_arms(self, old: Step) -> frozenset[int] | None:
        return self._arms.get(old) or self._scope.swap.history.arms_taken.get(old.node.lineno)

    def arms(self, old: Step) -> frozenset[int]:
        """The blocks that ran to their end."""
        if (arms := self.known_arms(old)) is None:
            if isinstance(old.node, ast.If):
                arms = frozenset({0 if self._test_held(old, old.node.test) else 1})
            elif isinstance(old.node, ast.Try):
                arms = self._arms_of_try(old)
            else:
                arms = frozenset({0})
            self._arms[old] = arms
        return arms

    def evaluate(self, expression: ast.expr, place: Step) -> Any:
        """The value that an expression of an old statement has, with the values that it met."""
        scope = self._scope
        names = {node.id for node in ast.walk(expression) if isinstance(node, ast.Name)}
        world = {name: v for name in names if (v := self._value_at(name, place)) is not raw.MISSING}
        tree = ast.Expression(_Originals(scope, world).visit(copy.deepcopy(expression)))
        filename = scope.swap.plan.old.filename
        with without_warnings(filename):
            code = compile(ast.fix_missing_locations(tree), filename, "eval", dont_inherit=True)
        return eval(code, world)

    def _value_at(self, name: str, place: Step) -> Any:
        """A name that is bound again further down has lost the value that it had here."""
        binders = self._plan.old_binders.get(name, [])
        if binders and binders[-1].index >= place.index:
            earlier = [step for step in binders if step.index < place.index and self.ran(step)]
            if earlier and (value := _assigned(earlier[-1])) and not earlier[-1].uses.has_call:
                return self.evaluate(value, earlier[-1])
        return self._scope.lookup_original(name)

    def _test_held(self, old: Step, test: ast.expr) -> bool:
        """To ask a condition again is the last resort: it may have effects, or a new answer."""
        for evidence in (self._left_definitions, self._left_literals):
            body, orelse = (self._evidence(arm, evidence) for arm in old.arms)
            if body is not None or orelse is not None:
                return body if body is not None else not orelse
            if not old.uses.has_call and (held := self._truth(test, old)) is not None:
                return held
        return bool(self._truth(test, old))

    def _truth(self, test: ast.expr, old: Step) -> bool | None:
        try:
            return bool(self.evaluate(test, old))
        except Exception:
            return None

    def _arms_of_try(self, old: Step) -> frozenset[int]:
        last = len(old.arms) - 1
        handlers = range(1, last - 1)
        succeeded = frozenset({0, last - 1, last})
        for evidence in (self._left_definitions, self._left_literals):
            verdicts = {arm: self._evidence(old.arms[arm], evidence) for arm in handlers}
            if ran := [arm for arm, verdict in verdicts.items() if verdict]:
                return frozenset({ran[0], last})
            possible = [arm for arm, verdict in verdicts.items() if verdict is None]
            if not possible or self._evidence(old.arms[last - 1], evidence):
                return succeeded
            if self._evidence(old.arms[0], evidence) is False or self._fails_again(old.arms[0]):
                return frozenset({*possible, last})
        return succeeded

    def _fails_again(self, body: list[Step]) -> bool:
        """Try what is safe to try twice: imports, and expressions without a call."""
        for step in body:
            try:
                match step.node:
                    case ast.Import() | ast.ImportFrom():
                        self._import_again(step.node)
                    case ast.Assign(value=value) | ast.Expr(value) if not step.uses.has_call:
                        self.evaluate(value, step)
            except Exception:
                return True
        return False

    def _import_again(self, node: ast.Import | ast.ImportFrom) -> None:
        namespace = self._scope.namespace
        world = {name: namespace.get(name) for name in ("__name__", "__package__", "__spec__")}
        tree = ast.Module([node], [])
        exec(compile(tree, self._scope.swap.plan.old.filename, "exec", dont_inherit=True), world)

    def _evidence(self, arm: list[Step], look: Any) -> bool | None:
        verdicts = [look(step) for step in arm]
        return False if False in verdicts else True if True in verdicts else None

    def _left_definitions(self, step: Step) -> bool | None:
        swap = self._scope.swap
        verdict = None
        for name in step.binds:
            binders = self._plan.old_binders[name]
            if any(name in binder.uses.deletes for binder in binders if not binder.arms):
                continue
            if self._scope.original(name) is raw.MISSING:
                return None if hasattr(step.node, "orelse") else False
            if (
                len(binders) == 1
                and not name.startswith("__")
                and not self._may_come_elsewhere(name)
            ):
                verdict = True
        if isinstance(step.node, FunctionNode):
            definition = swap.plan.old.definition_of(step.node)
            if definition and swap.finder.functions.get(definition.descriptor):
                return True
        return verdict

    def _may_come_elsewhere(self, name: str) -> bool:
        old = self._scope.swap.plan.old
        return "import *" in old.text or f"global {name}" in old.text

    def _left_literals(self, step: Step) -> bool | None:
        """`FAST = False` ran if that is the value, and no other statement gives the same."""
        if (literal := _literal(step)) is raw.MISSING:
            return None
        (name,) = step.binds
        others = [_literal(other) for other in self._plan.old_binders[name] if other is not step]
        value = self._scope.original(name)
        if raw.same_data(literal, value):
            return None if any(raw.same_data(literal, other) for other in others) else True
        return None


def _assigned(step: Step) -> ast.expr | None:
    match step.node:
        case ast.Assign([ast.Name()], value) | ast.AnnAssign(ast.Name(), _, value):
            return value
        case ast.AugAssign(ast.Name(name), operator, operand):
            return ast.copy_location(
                ast.BinOp(ast.Name(name, ast.Load()), operator, operand), operand
            )
    return None


def _literal(step: Step) -> Any:
    value = _assigned(step)
    return value.value if isinstance(value, ast.Constant) else raw.MISSING


class _Originals(ast.NodeTransformer):
    """Replaces `module.NAME` by its old value where the batch has bound it anew."""

    def __init__(self, scope: Scope, world: dict[str, Any]) -> None:
        self._values = scope.transaction.values
        self._world = world

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        path = path_of(node)
        if path and path[0] in self._world:
            old = self._values.resolve_originally(self._world[path[0]], path[1:])
            if old is not raw.MISSING and (raw.is_plain(old) or raw.is_module(old)):
                name = f"<{len(self._world)}>"
                self._world[name] = old
                return ast.copy_location(ast.Name(name, ast.Load()), node)
        return self.generic_visit(node)
