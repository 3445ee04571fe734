"""Runs statements on the side: they bind nothing, store nothing for good, and touch nothing."""

import ast
import copy
import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import CodeType, FunctionType
from typing import Any

from rewire._apply.classes import drafts
from rewire._apply.derived.likeness import attributes_of
from rewire._apply.journal.observation import Abandoned, Observation
from rewire._apply.journal.pending_signatures import PendingSignatures
from rewire._apply.journal.writes import Write, contents
from rewire._diff.names import mangled, uses_of
from rewire._diff.source import FunctionNode, without_hint
from rewire._model import parts, raw
from rewire._runtime import fragments
from rewire._runtime.history import Build

SLOW = 0.1
"""A statement that took longer than this many seconds has built state."""
_LONGEST_TRIAL = 20 * SLOW  # observed code is that much slower
_DEEPEST_ENTRY = 3


@dataclass(frozen=True)
class Place:
    """Where statements stand: in a module, or in the body of a class that has these attributes."""

    build: Build
    class_node: ast.ClassDef | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    signatures: PendingSignatures | None = None


@dataclass(eq=False)
class Trial:
    """What some statements gave and did when they ran on the side."""

    observation: Observation
    values: dict[str, Any] = field(default_factory=dict)
    function: Any = None
    """What a `def` made, before its decorators."""
    class_attributes: dict[str, Any] = field(default_factory=dict)
    bases: tuple[type, ...] = ()
    drafts: list[tuple[type, type]] = field(default_factory=list)
    """The classes that a class statement made, each with its live namesake."""
    error: BaseException | None = None
    new_objects: set[int] | None = None
    """The ids of the tracked objects that it has made, if the collector could tell."""

    def is_old(self, value: object) -> bool:
        """Tell whether an object is known to have existed before the trial."""
        if self.new_objects is not None and gc.is_tracked(value):
            if id(value) not in self.new_objects:
                return True
            if type(value) is not dict:  # an old one is tracked from its first container on
                return False
        return self.observation.tracker.is_old(value)

    @property
    def succeeded(self) -> bool:
        return self.error is None and not self.observation.obstacle

    @property
    def obstacle(self) -> str:
        """Why it has not succeeded, as a clause."""
        return self.observation.obstacle or f"a second run raises {raw.name_of(type(self.error))}"

    @property
    def has_effects_on_the_program(self) -> bool:
        """Whether its own code stored into old objects. A library's mostly fills caches."""
        return any(write.is_by_watched_code for write in self.writes)

    @property
    def writes(self) -> list[Write]:
        return self.observation.writes


def run_trial(place: Place, nodes: Sequence[ast.stmt], live: Sequence[object]) -> Trial:
    """Try statements. `live` is what they had made: a registry may refuse to have that twice."""
    trial = _attempt(place, nodes, live)
    tracker = trial.observation.tracker
    # It may have found its entry, and so have raised, warned, or just stored nothing.
    registries = tracker.unchanged() if trial.succeeded else tracker.reached.values()
    if live and (not trial.observation.obstacle or trial.observation.has_logged):
        with _unregistered(list(registries), live) as any_was:
            if any_was:
                again = _attempt(place, nodes, live)
                return again if again.succeeded or not trial.succeeded else trial
    return trial


def _attempt(place: Place, nodes: Sequence[ast.stmt], live: Sequence[object]) -> Trial:
    trial = Trial(Observation(_LONGEST_TRIAL, place.signatures, is_trial=True))
    made: list[FunctionType] = []
    code = _compiled(place, nodes, made)
    if code.co_freevars:
        trial.observation.obstacle = "it needs a variable that is gone"
        return trial
    namespace, local = place.build.history.namespace, dict(place.attributes)
    classes = list(_nested_classes(live)) if isinstance(nodes[0], ast.ClassDef) else []
    known = {id(each): each for cls in classes for each in _siblings(cls)}
    try:
        with _noting_new_objects(trial), trial.observation.observing(local.values()):
            exec(code, namespace, local)
    except Abandoned:
        pass
    except (Exception, SystemExit) as error:
        trial.error = error
    finally:
        trial.observation.undo()
    class_name = place.class_node.name if place.class_node else None
    for name in uses_of(*nodes).binds:
        trial.values[name] = local.get(mangled(name, class_name), raw.MISSING)
    trial.function = made[0] if made else None
    # One that derives from a draft is no sibling of its namesake.
    bound = list(_nested_classes(list(trial.values.values()))) if classes else []
    for cls in classes:
        namesakes = [each for each in _siblings(cls) if raw.name_of(each) == raw.name_of(cls)]
        namesakes += [each for each in bound if raw.qualified_name(each) == raw.qualified_name(cls)]
        found = {id(each): each for each in namesakes if id(each) not in known}
        trial.drafts += [(each, cls) for each in found.values()]
    if isinstance(nodes[0], ast.ClassDef) and raw.is_a(cls := trial.values[nodes[0].name], type):
        trial.class_attributes, trial.bases = attributes_of(cls), cls.__bases__
    for draft, _ in trial.drafts:
        drafts.detach(draft)
    return trial


@contextmanager
def _noting_new_objects(trial: Trial) -> Iterator[None]:
    """Empty the youngest generation, so that it holds just what the block makes."""
    was_enabled = gc.isenabled()
    gc.disable()
    gc.collect(0)
    young: list[object] = []
    try:
        yield
    finally:
        found = set(map(id, gc.get_objects(0)))
        # Another thread may have collected, and some builds have only one generation.
        trial.new_objects = found if id(young) in found and id(trial) not in found else None
        if was_enabled:
            gc.enable()


def _siblings(cls: type) -> list[type]:
    return type.__subclasses__(cls.__bases__[0])


def _compiled(place: Place, nodes: Sequence[ast.stmt], made: list[FunctionType]) -> CodeType:
    def keep(function: FunctionType) -> FunctionType:
        made.append(function)
        return function

    objects: dict[str, object] = {}
    body = [without_hint(node) for node in nodes]
    if isinstance(definition := body[0], FunctionNode):
        body[0] = definition = copy.copy(definition)
        innermost = fragments.placed_at(fragments.live(keep, objects), definition)
        definition.decorator_list = [*definition.decorator_list, innermost]
    if place.class_node:
        return fragments.compile_class_body(place.build, place.class_node, body, objects, ())
    return fragments.compile_top_level(place.build, body, objects)


def _nested_classes(values: Sequence[object]) -> Iterator[type]:
    for cls in values:
        if raw.is_a(cls, type) and cls.__bases__:
            yield cls
            prefix = raw.qualified_name(cls) + "."
            inner = [v for v in raw.class_dict(cls).values() if raw.is_a(v, type)]
            yield from _nested_classes(
                [v for v in inner if raw.qualified_name(v).startswith(prefix)]
            )


def refers_to(value: Any, targets: Sequence[object], depth: int = _DEEPEST_ENTRY) -> bool:
    """Tell whether an entry of a registry is one of the targets, or leads to one."""
    return _leads_to(value, set(map(id, targets)), depth)


def _leads_to(value: Any, ids: set[int], depth: int) -> bool:
    if id(value) in ids or id(type(value)) in ids:
        return True
    if not depth or type(value) is str:
        return False
    if raw.is_a(value, type) or raw.is_plain(value) or raw.is_module(value):
        return False
    inner = parts.items(value) if parts.is_transparent(value) else []
    inner = [*inner, *parts.fields(value).values()][:50]
    if depth == 1:
        return not (ids.isdisjoint(map(id, inner)) and ids.isdisjoint(map(id, map(type, inner))))
    return any(_leads_to(part, ids, depth - 1) for part in inner)


@contextmanager
def _unregistered(containers: list[Any], live: Sequence[object]) -> Iterator[bool]:
    """Take the entries for some objects out of containers while the block runs."""
    removed, ids = [], set(map(id, live))
    for container in containers:
        before = contents(container)
        width = 2 if raw.is_a(container, dict) else 1
        taken = {at // width for at, part in enumerate(before) if _leads_to(part, ids, 1)}
        if taken and "__builtins__" not in before[::2]:
            removed.append((container, before))
            parts.refill(container, [v for at, v in enumerate(before) if at // width not in taken])
    try:
        yield bool(removed)
    finally:
        for container, before in removed:
            parts.refill(container, before)
