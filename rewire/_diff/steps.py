"""The statements of a module or class body, old against new.

Statements are paired across the whole body, whatever `if`, `try` or `with` they stand in, so one
that is merely indented under a new block is still the statement that has already run.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import cached_property

from rewire._diff import fingerprints
from rewire._diff.names import Path, Uses, path_of, uses_of
from rewire._diff.pairing import pair
from rewire._diff.renames import with_new_names
from rewire._diff.source import Outline, ScopeNode, Source, blocks, without_docstring

Branching = ast.If | ast.Try | ast.With


class Step:
    """A statement. An `if`, `try` or `with` stands for its header, and has its blocks as arms."""

    def __init__(
        self, node: ast.stmt, source: Source, parent: Step | None, arm: int, index: int
    ) -> None:
        self.node = node
        self.source = source
        self.parent = parent
        self.arm = arm
        self.index = index
        self.twin: Step | None = None
        self.arms: list[list[Step]] = []
        if isinstance(node, Branching):
            self.arms = [[] for _ in blocks(node)]

    @cached_property
    def text(self) -> str:
        return self.source.text_of(self.node)

    @cached_property
    def uses(self) -> Uses:
        """Shared by all steps of the statement, and so not to be changed."""
        known: dict[ast.AST, Uses] = self.source.uses
        if self.node not in known:
            known[self.node] = self._find_uses()
        return known[self.node]

    def _find_uses(self) -> Uses:
        match self.node:
            case ast.If(test):
                return uses_of(test)
            case ast.With(items):
                return uses_of(*items)
            case ast.Try(handlers=handlers):
                return uses_of(*(handler.type for handler in handlers))
        return uses_of(self.node)

    @cached_property
    def binds(self) -> set[str]:
        """As `uses.binds`, without the cost of walking a class or a large table."""
        match self.node:
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name):
                return {name}
            case ast.Assign([ast.Name(name)]) if ":=" not in self.text:
                return {name}
        return self.uses.binds

    @cached_property
    def changed(self) -> bool:
        """Whether it is new, or does something else. Functions and classes have finer answers."""
        twin = self.twin
        if not twin or self.text == twin.text:
            return not twin
        nodes = fingerprints.without_common_parts(twin.source, twin.node, self.source, self.node)
        return _action(nodes[0]) != _action(nodes[1])

    @property
    def moved(self) -> bool:
        """Whether it stands in another block than before."""
        twin = self.twin
        if not twin or not (self.parent and twin.parent):
            return not twin or self.parent is not twin.parent
        return self.parent.twin is not twin.parent or _arm_name(self) != _arm_name(twin)

    @cached_property
    def place(self) -> tuple[Hashable, ...]:
        """The headers of the blocks that it stands in, each with the number of the arm."""
        parent = self.parent
        return (*parent.place, parent.source.headline(parent.node), self.arm) if parent else ()

    @property
    def top(self) -> Step:
        return self.parent.top if self.parent else self

    def descendants(self) -> Iterator[Step]:
        """Yield the steps in its blocks, at any depth, in source order."""
        todo = [step for arm in reversed(self.arms) for step in reversed(arm)]
        while todo:
            yield (step := todo.pop())
            todo += [each for arm in reversed(step.arms) for each in reversed(arm)]


def steps_of(source: Source, body: list[ast.stmt]) -> list[Step]:
    """Return a body's statements at any depth of `if`, `try` and `with`, in source order."""
    steps: list[Step] = []
    todo: list[tuple[ast.stmt, Step | None, int]]
    todo = [(node, None, 0) for node in reversed(without_docstring(body))]
    while todo:
        node, parent, arm = todo.pop()
        steps.append(step := Step(node, source, parent, arm, len(steps)))
        if parent:
            parent.arms[arm].append(step)
        if step.arms:
            inner = [(each, step, n) for n, (_, block) in enumerate(blocks(node)) for each in block]
            todo += reversed(inner)
    return steps


class BodyPlan:
    """Pairs the old and the new statements of one body, and knows who binds which name."""

    def __init__(
        self,
        old: Source,
        old_body: list[ast.stmt],
        new: Source,
        new_body: list[ast.stmt],
        renames: Mapping[str, str] | None = None,
    ) -> None:
        """Pair the statements. The old ones are read as if they used the names of `renames`."""
        self.renames = dict(renames or {})
        self.old, self.new = steps_of(old, old_body), steps_of(new, new_body)
        self.top = [step for step in self.new if not step.parent]
        for step in self.old:
            if self.renames and not (step.arms or isinstance(step.node, ScopeNode)):
                step.node = with_new_names(step.node, self.renames)
        if old_body is new_body:
            pairs = dict(zip(self.new, self.old, strict=True))
        else:
            by_descriptor = isinstance(old, Outline) and isinstance(new, Outline)
            keys = [_descriptor if by_descriptor else _defined_name, *_KEYS]
            pairs = pair(self.old, self.new, keys, lambda s: s.source.surroundings(s.node))
        for step, twin in pairs.items():
            step.twin, twin.twin = twin, step

    def declare(self, step: Step, names: Iterable[str]) -> None:
        """Say what a statement binds, where its text does not."""
        step.binds = set(names)
        for derived in ("old_binders", "new_binders", "reshuffled", "_displaceable"):
            self.__dict__.pop(derived, None)

    @cached_property
    def old_binders(self) -> dict[str, list[Step]]:
        return _binders(self.old)

    @cached_property
    def new_binders(self) -> dict[str, list[Step]]:
        return _binders(self.new)

    @cached_property
    def readers(self) -> dict[str, list[Step]]:
        readers: dict[str, list[Step]] = {}
        for step in self.new:
            for name in step.uses.read_names:
                readers.setdefault(name, []).append(step)
        return readers

    @cached_property
    def reshuffled(self) -> set[str]:
        """Names that other statements bind than before, or the same ones in another order."""
        names = self.old_binders.keys() | self.new_binders.keys()
        return {
            name
            for name in names
            if [step.twin for step in self.new_binders.get(name, ())]
            != self.old_binders.get(name, [])
        }

    @cached_property
    def dropped_stores(self) -> set[Path]:
        """The attributes and items that some statement set or deleted, and none does now."""
        gone = [s for s in self.old if not s.twin and isinstance(s.node, ast.Assign | ast.Delete)]
        stores = {path for step in gone for path in step.uses.stores}
        kept = (s for s in self.new if stores and not isinstance(s.node, ScopeNode))
        return stores.difference(*(step.uses.stores for step in kept))

    @cached_property
    def _displaceable(self) -> set[str]:
        """The names that are bound repeatedly, unless all their binders and readers stay put."""
        tables = (self.old_binders, self.new_binders)
        names = {name for table in tables for name, steps in table.items() if len(steps) > 1}
        order = [step.twin.index for step in self.new if step.twin]
        return names & self.reshuffled if names and order == sorted(order) else names

    def displaced_reads(self, step: Step) -> set[str]:
        """Return the names that an unchanged statement now reads after other bindings."""
        twin = step.twin
        if not twin or not self._displaceable:
            return set()
        return {
            name
            for name in step.uses.read_names & self._displaceable
            if [s.twin for s in self.new_binders.get(name, ()) if s.index < step.index][-1:]
            != [s for s in self.old_binders.get(name, ()) if s.index < twin.index][-1:]
        }


def annotation(step: Step | None) -> tuple[str, ast.expr] | None:
    match step and step.node:
        case ast.AnnAssign(ast.Name(name), hint, simple=1):
            return name, hint
    return None


def is_main_guard(node: ast.stmt) -> bool:
    """Tell whether it is an `if` that compares `__name__` with "__main__", in any spelling."""
    if not isinstance(node, ast.If):
        return False
    parts = list(ast.walk(node.test))
    return any(isinstance(part, ast.Name) and part.id == "__name__" for part in parts) and any(
        isinstance(part, ast.Constant) and part.value == "__main__" for part in parts
    )


def _binders(steps: list[Step]) -> dict[str, list[Step]]:
    binders: dict[str, list[Step]] = {}
    for step in steps:
        for name in step.binds:
            binders.setdefault(name, []).append(step)
    return binders


def _arm_name(step: Step) -> Hashable:
    assert step.parent
    field = list(blocks(step.parent.node))[step.arm][0]
    return field, step.arm if field == "handlers" else 0


def _action(node: ast.stmt) -> Hashable:
    """Fingerprint what a statement does.

    A hint is no part of that, so adding one resets nothing.
    """
    match node:
        case ast.Assign([target], value) | ast.AnnAssign(target, _, value):
            return fingerprints.as_statement([target, value])
        case ast.If() | ast.Try() | ast.With():
            return fingerprints.header(node)
    return fingerprints.as_statement(node)


def _descriptor(step: Step) -> Hashable | None:
    if isinstance(step.node, ScopeNode) and isinstance(step.source, Outline):
        definition = step.source.definition_of(step.node)
        return definition and definition.descriptor
    return None


def _defined_name(step: Step) -> Hashable | None:
    return step.node.name if isinstance(step.node, ScopeNode) else None


def _subject(step: Step) -> Hashable | None:
    """Return what a statement is about, so that its edited form can be recognised."""
    node = step.node
    if isinstance(node, ast.Expr):
        return path_of(node.value.func) if isinstance(node.value, ast.Call) else None
    if isinstance(node, ast.Assign | ast.AnnAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        return fingerprints.fingerprint(targets)
    if isinstance(node, ast.AugAssign):
        return type(node).__name__, fingerprints.fingerprint(node.target)
    if isinstance(node, ast.ImportFrom):
        return node.level, node.module
    return fingerprints.header(node) if hasattr(node, "body") else None


def _unless_definition(key: Callable[[Step], Hashable | None]) -> Callable[[Step], Hashable | None]:
    return lambda step: None if isinstance(step.node, ScopeNode) else key(step)


_KEYS = [
    _unless_definition(key)
    for key in (
        lambda step: (step.place, step.text),
        lambda step: (step.place, _action(step.node)),
        lambda step: _action(step.node),
        lambda step: _subject(step) and (step.place, _subject(step)),
        _subject,
        lambda step: type(step.node).__name__ if hasattr(step.node, "body") else None,
    )
]
