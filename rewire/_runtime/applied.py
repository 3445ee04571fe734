"""A batch that has just landed, as the search for what it left stale needs to know it."""

import ast
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from types import FunctionType

from rewire._bytecode.definitions import Definition
from rewire._diff.plan import Plan
from rewire._model.events import Change
from rewire._runtime.history import Build, History


@dataclass(frozen=True)
class AppliedModule:
    """One module that was edited, or that new values have reached."""

    history: History
    plan: Plan
    build: Build
    functions: Mapping[str, Sequence[FunctionType]]
    """The live functions that are in sight, by descriptor."""
    wrappers: Mapping[FunctionType, Sequence[object]]
    classes_of: Callable[[Definition], Sequence[type]]
    rebound: Mapping[str, object]
    """The old value of each name that has a new one."""
    executed: Collection[ast.stmt]


@dataclass(frozen=True)
class AppliedBatch:
    """All modules of a batch."""

    modules: Sequence[AppliedModule]
    changes: Sequence[Change]
    followed_functions: Collection[int]
    """By key: edited functions whose earlier results a plugin has brought up to date."""
    started: float
