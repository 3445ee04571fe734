"""Tells from what a body has left behind which block of an `if` or `try` has run."""

import ast
import sys
from collections import Counter
from collections.abc import Callable
from types import FunctionType

from rewire._bytecode import shapes
from rewire._diff.names import path_of
from rewire._diff.source import FunctionNode, Outline
from rewire._diff.steps import Step
from rewire._model import raw
from rewire._runtime import lookup


class Blocks:
    """Judges the blocks of one body. `own` reads its names, and `visible` all that it sees."""

    def __init__(
        self, outline: Outline, steps: list[Step], own: lookup.Lookup, visible: lookup.Lookup
    ) -> None:
        self._outline = outline
        self._own, self._visible = own, visible
        self._bindings = Counter(name for step in steps for name in step.binds)

    def that_ran(self, step: Step) -> frozenset[int] | None:
        """Return the arms that ran to their end, or None if nothing tells."""
        node = step.node
        if isinstance(node, ast.With):
            return frozenset({0})
        verdicts = [self._has_run(arm, step) for arm in step.arms]
        if isinstance(node, ast.If):
            return self._arm_of_if(node, *verdicts)
        last, handlers = len(verdicts) - 1, verdicts[1:-2]
        if handlers and (verdicts[0] is False or (verdicts[0] is None and True in handlers)):
            likeliest = next(each for each in (True, None, False) if each in handlers)
            return frozenset({1 + handlers.index(likeliest), last})
        return frozenset({0, last - 1, last})

    def _arm_of_if(
        self, node: ast.If, body: bool | None, orelse: bool | None
    ) -> frozenset[int] | None:
        if body is not orelse:
            return frozenset({0 if body or orelse is False else 1})
        value = lookup.evaluate(node.test, self._visible)
        return None if value is raw.MISSING else frozenset({0 if value else 1})

    def _has_run(self, arm: list[Step], parent: Step) -> bool | None:
        readers: list[Callable[[Step], bool | None]] = [self._by_import, self._by_name]
        # Only where its blocks alone bind a name does the value tell which of them did.
        inside = Counter(name for each in parent.descendants() for name in each.binds)
        verdicts = [read(step) for step in arm for read in readers]
        verdicts += [
            self._by_value(step)
            for step in arm
            if all(inside[name] == self._bindings[name] > 1 for name in step.binds)
        ]
        return False if False in verdicts else True if True in verdicts else None

    def _by_import(self, step: Step) -> bool | None:
        match step.node:
            case ast.Import(aliases) if any(each.name not in sys.modules for each in aliases):
                return False
            case ast.ImportFrom(str(name), level=0) if name not in sys.modules:
                return False
        return None

    def _by_name(self, step: Step) -> bool | None:
        names = [name for name in step.binds if self._bindings[name] == 1]
        if not names or hasattr(step.node, "target"):  # a loop may have had no item
            return None
        return all(self._own(name) is not raw.MISSING for name in names)

    def _by_value(self, step: Step) -> bool | None:
        match step.node:
            case ast.Assign([ast.Name(name)], expression):
                value, held = lookup.evaluate(expression, lookup.lookup_in()), self._own(name)
                return raw.same_data(value, held) if raw.is_plain(value) else None
            case ast.Assign([target], expression) if path := path_of(target):
                value = lookup.evaluate(expression, lookup.lookup_in())
                held = lookup.resolve(path, self._visible)
                return True if raw.is_plain(value) and raw.same_data(value, held) else None
            case node if isinstance(node, FunctionNode) and not node.decorator_list:
                held, definition = self._own(node.name), self._outline.definition_of(node)
                label = shapes.label(held.__code__) if type(held) is FunctionType else None
                return bool(label and definition and label[1] == definition.descriptor)
        return None
