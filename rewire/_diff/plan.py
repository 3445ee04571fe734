"""The whole difference between two versions of a module."""

import __future__

import ast
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Literal

from rewire._diff.members import MemberDiff, changed_types, compare_members
from rewire._diff.renames import renamed_members
from rewire._diff.source import FunctionNode, Outline, ScopeNode, Source
from rewire._diff.steps import BodyPlan, Step
from rewire._model.events import Change

Kind = Literal["added", "changed", "removed"]


class Plan:
    """The difference between two versions of a module: its members and its statements."""

    def __init__(self, old: Outline, new: Outline, retired: Collection[str] = ()) -> None:
        """Compare two outlines.

        One for both sides is the plan of a module that only values reach.
        """
        self.old = old
        self.new = new
        self.members = {} if old is new else compare_members(old, new, retired)
        self.changed_types = changed_types(self.members)

    @cached_property
    def body(self) -> BodyPlan:
        sides = self.old, self.old.tree.body, self.new, self.new.tree.body
        return BodyPlan(*sides, renamed_members(*sides) if self.members else None)

    @property
    def annotations_changed_form(self) -> bool:
        """Whether `from __future__ import annotations` came or went."""
        flags = self.old.root.code.co_flags ^ self.new.root.code.co_flags
        return bool(flags & __future__.annotations.compiler_flag)

    def diff_of(self, node: ast.AST) -> MemberDiff | None:
        definition = self.new.definition_of(node) or self.old.definition_of(node)
        return self.members.get(definition.descriptor) if definition else None

    def member_changes(self, module: str) -> Iterator[Change]:
        """Yield the changes of functions and classes, but for those that go with their parent."""
        for diff in self.members.values():
            placed = diff.latest
            definition, parent = placed.definition, placed.definition.parent
            if not parent or not placed.node:
                continue
            outer = self.members[parent.descriptor]
            if diff.old and diff.new:
                if definition.kind == "class" or not diff.own_code_edited:
                    continue
            elif definition.is_lambda or not (outer.old and outer.new):
                continue
            kind: Kind = "changed" if diff.old and diff.new else "added" if diff.new else "removed"
            what: Literal["class", "method", "function"] = "function"
            if definition.kind == "class":
                what = "class"
            elif parent.kind == "class":
                what = "method"
            name = definition.code.co_qualname
            yield Change(kind, what, module, name, self.new.filename, placed.line)

    def statement_changes(self, module: str) -> Iterator[Change]:
        """Yield what the text alone says about the other statements, for a dry run."""
        todo = [(self.body, "")]
        while todo:
            body, prefix = todo.pop()
            for step in body.new:
                node, twin = step.node, step.twin
                if isinstance(node, ast.ClassDef) and twin and isinstance(twin.node, ast.ClassDef):
                    inner = BodyPlan(self.old, twin.node.body, self.new, node.body)
                    todo.append((inner, f"{prefix}{node.name}."))
                elif step.changed and (twin or not isinstance(node, ScopeNode)):
                    yield from step_changes(step, "changed" if twin else "added", module, prefix)
            for step in body.old:
                if not step.twin and not isinstance(step.node, ScopeNode):
                    yield from step_changes(step, "removed", module, prefix)


def step_changes(
    step: Step, kind: Kind, module: str, prefix: str, names: Collection[str] | None = None
) -> Iterator[Change]:
    node = step.node
    source: Source = step.source
    what: Literal["function", "method", "class", "value", "import", "statement"] = "value"
    if isinstance(node, FunctionNode):
        what = "method" if prefix else "function"
    elif isinstance(node, ast.ClassDef):
        what = "class"
    elif isinstance(node, ast.Import | ast.ImportFrom):
        what = "import"
    labels = [prefix + name for name in sorted(step.binds if names is None else names)]
    if names is None and (not labels or (what == "value" and hasattr(node, "body"))):
        what, labels = "statement", [source.headline(node)]
    for label in labels:
        yield Change(kind, what, module, label, source.filename, node.lineno)
