"""A `def` statement: its body follows by itself, its signature and decorators are seen to here."""

import abc
import ast
import contextlib
import copy
import functools
import typing
from types import FunctionType
from typing import Any

from rewire._apply.functions.scope import Scope
from rewire._apply.functions.signatures import update_signature
from rewire._apply.statements import generic_functions
from rewire._apply.statements.context import Context
from rewire._bytecode import shapes
from rewire._diff import fingerprints
from rewire._diff.members import MemberDiff, Placed
from rewire._diff.names import Path, defaults, path_of, uses_of
from rewire._diff.source import FunctionNode
from rewire._diff.steps import Step
from rewire._model import raw
from rewire._model.notes import RESTART_TO_UNDO, Code, listed
from rewire._runtime import fragments

_DEEPEST_WRAPPING = 8
# The standard library's decorators that keep nothing about a function but the function.
_TRANSPARENT: tuple[Any, ...] = (
    *(property, staticmethod, classmethod, abc.abstractmethod),
    *(property.getter, property.setter, property.deleter),
    *(functools.cache, functools.lru_cache, functools.cached_property, functools.wraps),
    *(functools.singledispatch, functools.singledispatchmethod),
    *(contextlib.contextmanager, contextlib.asynccontextmanager),
    *(typing.overload, typing.final, getattr(typing, "override", typing.final)),
)


def opaque_decorators(scope: Scope, node: FunctionNode) -> list[str]:
    """Name the decorators that may have registered the function, or derived something from it."""
    callees = (each.func if isinstance(each, ast.Call) else each for each in node.decorator_list)
    return ["@" + ast.unparse(callee) for callee in callees if not _is_transparent(scope, callee)]


def _is_transparent(scope: Scope, callee: ast.expr) -> bool:
    path = path_of(callee)
    if not path:
        return False
    root = scope.lookup(path[0])
    root = scope.lookup_original(path[0]) if root is raw.MISSING else root
    return is_transparent_decorator(root, path)


def is_transparent_decorator(root: object, path: Path) -> bool:
    value = raw.resolve(root, path[1:])
    if value is raw.MISSING and path[1:]:  # a method, as in `@size.setter`
        value = raw.class_attribute(type(raw.resolve(root, path[1:-1])), path[-1])
    return any(value is each for each in _TRANSPARENT)


def was_compiled_apart(value: Any, name: str) -> bool:
    """Tell whether a decorator has compiled a function itself, so that it has no prologue."""
    for _ in range(_DEEPEST_WRAPPING):
        if raw.is_exactly(value, staticmethod, classmethod, property):
            value = value.fget if type(value) is property else value.__func__
        value = raw.own_dict(value).get("__wrapped__", value)
    is_namesake = type(value) is FunctionType and value.__code__.co_name == name
    return is_namesake and shapes.label(value.__code__) is None


class DefStatement:
    """Updates the name, signature and decorators of the function that a `def` made."""

    def __init__(self, context: Context, step: Step) -> None:
        assert isinstance(step.node, FunctionNode)
        self.context = context
        self.step = step
        self.node = step.node
        self.swap = context.swap
        plan = self.swap.plan
        self.diff = plan.diff_of(self.node)
        if self.diff is None and (definition := plan.new.definition_of(self.node)):
            placed = Placed(definition, plan.new)
            self.diff = MemberDiff(definition.descriptor, placed, placed)

    def function(self, *, search: bool = False) -> FunctionType | None:
        """Return the function that this statement made, in this scope."""
        if self.diff is None:
            return None
        found = (self.swap.all_functions if search else self.swap.functions)(self.diff)
        held = self.context.scope.original(self.node.name)
        for function in found:
            if any(held is each for each in (function, *self.swap.finder.wrappers[function])):
                return function
        found = [each for each in found if not self.context.module.baselines.has_made(each)]
        # Each class that a factory made has functions of its own.
        return found[0] if found and not self.diff.latest.definition.is_local else None

    def is_edited_but_has_no_prologue(self) -> bool:
        if not (self.node.decorator_list and self.diff and self.diff.edited):
            return False
        return was_compiled_apart(self.context.scope.get(self.node.name), self.node.name)

    def is_declared_otherwise(self) -> bool:
        """Tell whether its signature or its docstring changes."""
        return bool(self.diff and self.diff.is_redocumented) or self.needs_new_signature()

    def rename(self, *, redecorating: bool) -> None:
        """Give the function its new name. Whoever holds it goes on calling it."""
        context, name, twin = self.context, self.node.name, self.step.twin
        assert twin and self.diff
        if context.scope.get(name) is raw.MISSING:
            context.scope.bind(name, context.scope.original(*twin.binds))
        context.report(self.step, "added")
        for function in self.swap.functions(self.diff):
            qualname = self.diff.latest.definition.code.co_qualname
            wrappers = self.swap.finder.wrappers[function]
            copies = [w for w in wrappers if type(w) is FunctionType and "__wrapped__" in vars(w)]
            for each in (function, *copies):
                context.transaction.journal.set_attribute(each, "__name__", name)
                context.transaction.journal.set_attribute(each, "__qualname__", qualname)
            if not redecorating:
                self._note_stale_decorators(function, "its name changed")

    def _note_stale_decorators(self, function: FunctionType, what: str) -> None:
        if opaque := opaque_decorators(self.context.scope, self.node):
            reason = f"{what}, and {listed(opaque)} saw only the old one"
            advice = "if that matters, edit the decorator's line too, or restart the program"
            self.context.note(Code.STALE_DECORATOR, self.step, reason, advice, function)

    def renewed_defaults(self) -> list[str]:
        """Return the parameters whose defaults name something that has a new value."""
        context, renewed = self.context, []
        displaced = context.plan.displaced_reads(self.step)
        if not (context.has_news or displaced):
            return []
        for name, value in defaults(self.node.args).items():
            uses = uses_of(value)
            if context.news(uses.reads) or displaced & uses.read_names:
                renewed.append(name)
        return renewed

    def needs_new_signature(self) -> bool:
        context = self.context
        return bool(
            (self.diff and self.diff.signature_edited)
            or self.renewed_defaults()
            or (context.has_news and context.news(self.step.uses.hints, items=False))
        )

    def needs_decorating(self) -> bool:
        context, twin = self.context, self.step.twin
        assert twin and isinstance(twin.node, FunctionNode)
        if self.step.changed and fingerprints.decorators(self.node) != fingerprints.decorators(
            twin.node
        ):
            return True
        if not self.node.decorator_list:
            return False
        if self.swap.to_redecorate and self.function() in self.swap.to_redecorate:
            return True
        if (
            self.diff
            and self.diff.signature_edited
            and generic_functions.registers(context, self.node)
        ):
            return True
        displaced = context.plan.displaced_reads(self.step)
        if not (context.has_news or displaced):
            return False
        uses = uses_of(*self.node.decorator_list)
        return bool(displaced & uses.read_names or context.news(uses.reads, items=False))

    def update_signature(self, *, redecorating: bool) -> None:
        function = self.function(search=True)
        if function is None or self.diff is None:
            return
        renewed = self.renewed_defaults()
        if not update_signature(
            self.swap, self.diff, function, self.context.scope.scratch, renewed
        ):
            return
        if renewed:
            self.context.report(self.step, "changed")
        if not redecorating:
            self._note_stale_decorators(function, "its signature changed")

    def _note_old_registration(self, function: FunctionType) -> None:
        """Name a registration that a decorator which is gone may have left.

        A decorator that returned the function as it was can only have put it somewhere.
        """
        context, twin = self.context, self.step.twin
        if not (twin and isinstance(twin.node, FunctionNode) and context.record.ran(twin)):
            return
        if twin.node in context.undone_statements:
            return
        untouched = context.scope.original(self.node.name) is function and not vars(function)
        if untouched and not context.outer and not generic_functions.registers(context, twin.node):
            kept = set(map(fingerprints.as_statement, self.node.decorator_list))
            old = copy.copy(twin.node)
            old.decorator_list = [
                d for d in old.decorator_list if fingerprints.as_statement(d) not in kept
            ]
            if gone := opaque_decorators(context.scope, old):
                reason = f"where the old {listed(gone)} registered it, it may still be"
                context.note(
                    Code.LEFTOVER_REGISTRATION, self.step, reason, RESTART_TO_UNDO, function
                )

    def decorate(self, function: FunctionType) -> None:
        """Apply the decorators to the function that exists, so that it stays the one object."""
        context, transaction = self.context, self.context.transaction
        self._note_old_registration(function)
        undecorate(context, self.step.twin, function)
        generic_functions.protect(context, self.node)
        transaction.journal.protect_contents(function.__dict__)
        if self.step.twin and getattr(self.step.twin.node, "decorator_list", None):
            function.__dict__.clear()  # the marks of decorators that may be gone
        objects: dict[str, object] = {}
        value = fragments.live(function, objects)
        for decorator in reversed(self.node.decorator_list):
            value = ast.copy_location(ast.Call(decorator, [value], []), decorator)
        assignment = ast.Assign([ast.Name(self.node.name, ast.Store())], value)
        place = self.node.decorator_list[0] if self.node.decorator_list else self.node
        if self.diff and self.diff.old and self.diff.new:
            if raw.same_data(function.__doc__, self.diff.old.docstring):
                transaction.journal.set_attribute(function, "__doc__", self.diff.new.docstring)
        with (
            transaction.signatures.installed([self.node.name]),
            context.record.recording(self.step),
        ):
            context.scope.execute(
                [fragments.placed_at(assignment, place)], objects, self.step.binds
            )


def undecorate(context: Context, old: Step | None, function: FunctionType) -> None:
    if old and isinstance(old.node, FunctionNode) and old.node.decorator_list:
        generic_functions.unregister(context, old.node, function)


def retire(context: Context, old: Step) -> None:
    """Unregister a deleted function where that can be done, and name it otherwise."""
    assert isinstance(old.node, FunctionNode)
    definition = context.swap.plan.old.definition_of(old.node)
    if definition is None:
        return
    for function in context.swap.finder.functions[definition.descriptor]:
        opaque = opaque_decorators(context.scope, old.node)
        is_gone = old.node in context.undone_statements
        if opaque and not is_gone and not generic_functions.registers(context, old.node):
            reason = f"it is deleted, but {listed(opaque)} may still hold it, and a call raises"
            context.note(Code.LEFTOVER_REGISTRATION, old, reason, RESTART_TO_UNDO, function)
        undecorate(context, old, function)
