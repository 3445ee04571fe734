"""What old statements build when they run again with the old code: the bases of the merges."""

import ast
import gc
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from types import AsyncGeneratorType, BuiltinFunctionType, CoroutineType, FunctionType
from typing import Any

from rewire._apply.derived.trial import Trial
from rewire._apply.journal import effects
from rewire._model import parts, raw

_MOST_PARTS_INSPECTED = 2000


@dataclass(eq=False)
class Baseline:
    """The trial of one statement, or of several that build an object together."""

    nodes: Sequence[ast.stmt]
    trial: Trial
    is_untouched: bool = False
    """Whether the live values were just like the trial's when the batch began."""
    left_out: Collection[ast.stmt] = ()
    """The statements that use the object, and are not part of building it."""
    unreached: Collection[str] = ()
    """The attributes of a class whose statements nothing in the batch bears on."""
    set_up_names: Collection[str] = ()
    """The objects that calls among the statements are handed, and fill."""


class Baselines:
    """The baselines of a batch, by the old statement."""

    def __init__(self) -> None:
        self._by_node: dict[ast.stmt, Baseline] = {}
        self._errors: dict[ast.stmt, type] = {}
        self._obstacles: dict[ast.stmt, str] = {}
        self.has_run_trials = False

    def add(self, baseline: Baseline) -> None:
        self._by_node |= dict.fromkeys(baseline.nodes, baseline)

    def add_obstacle(self, node: ast.stmt, obstacle: str) -> None:
        self._obstacles[node] = obstacle

    def why_not(self, node: ast.stmt) -> str:
        """Return a clause that says why a statement could not run on the side, if it was tried."""
        return f" ({self._obstacles[node]})" if node in self._obstacles else ""

    def of(self, node: ast.stmt | None) -> Baseline | None:
        return self._by_node.get(node) if node else None

    def with_set_up_calls(self) -> list[Baseline]:
        return list(dict.fromkeys(each for each in self._by_node.values() if each.set_up_names))

    def has_made(self, function: FunctionType) -> bool:
        """Tell whether it is a trial's copy of a function."""
        return any(each.trial.function is function for each in self._by_node.values())

    def add_error(self, node: ast.stmt, error: BaseException) -> None:
        self._errors[node] = type(error)

    def raises_alike(self, node: ast.stmt, error: BaseException) -> bool:
        """Tell whether the old statement, which was valid, raises the same if it runs again."""
        return self._errors.get(node) is type(error)

    def has_any_in(self, node: ast.stmt) -> bool:
        """Tell whether a statement has one, or a statement in its blocks."""
        if not self._by_node:
            return False
        todo: list[ast.AST] = [node]
        while todo:
            if (each := todo.pop()) in self._by_node:
                return True
            if not isinstance(each, ast.FunctionDef | ast.AsyncFunctionDef | ast.expr):
                todo += ast.iter_child_nodes(each)
        return False

    def release(self) -> None:
        """Let go of the trials. Their classes and closures would pass for the program's own."""
        self._by_node.clear()
        if self.has_run_trials:
            self.has_run_trials = False
            gc.collect(1)


def may_hold_a_resource(values: Iterable[object]) -> bool:
    """Tell whether building these again could open a second window, connection or the like.

    A trial sees each call of a C function, but not the call of a C class.
    """
    seen: dict[int, object] = {}
    todo = list(values)
    while todo and len(seen) < _MOST_PARTS_INSPECTED:
        value: Any = todo.pop()
        is_code = type(value) is FunctionType or type(value) is BuiltinFunctionType
        if id(value) in seen or is_code or raw.is_module(value) or raw.is_a(value, type):
            continue
        seen[id(value)] = value
        if raw.is_plain(value) or raw.is_logger(value):  # its streams are not its holder's
            continue
        if raw.is_exactly(value, CoroutineType, AsyncGeneratorType):
            return True
        if effects.is_worldly_class(parts.native_base(type(value))):
            return True
        todo += parts.fields(value).values()
        if parts.is_transparent(value):
            todo += parts.items(value)[:_MOST_PARTS_INSPECTED]
    return False
