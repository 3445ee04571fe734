"""Matching the functions and classes of two versions, and saying how each one differs."""

import __future__

import ast
import re
import sys
from collections import Counter
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from types import CodeType

from rewire._bytecode import shapes
from rewire._bytecode.definitions import Definition
from rewire._diff import fingerprints
from rewire._diff.pairing import pair
from rewire._diff.renames import renamed_members
from rewire._diff.source import DefinitionNode, Outline, ScopeNode, first_line

# The end of an assignment's target, a key, a string argument, a call's name or a `return`.
_LABEL = re.compile(r"""([\w.]*(\[[^]]*\])?[=:(]|["'][^"']*["'][:,]|return)\(*$""")


def docstring(node: ScopeNode | ast.Module, code: CodeType) -> str | None:
    """Return the docstring as the compiler stores it, which depends on the version and -OO."""
    written = ast.get_docstring(node, clean=False)
    if written is None or sys.flags.optimize > 1:
        return None
    stored = (const for const in code.co_consts[:4] if type(const) is str)
    return next((const for const in stored if const.split() == written.split()), written)


@dataclass(frozen=True, eq=False)
class Placed:
    """A definition together with its source."""

    definition: Definition
    outline: Outline

    @cached_property
    def node(self) -> DefinitionNode | None:
        return self.outline.node_of(self.definition)

    @cached_property
    def text(self) -> str:
        return self.outline.text_of(self.node) if self.node else ""

    @property
    def line(self) -> int:
        return self.node.lineno if self.node else self.definition.code.co_firstlineno

    @property
    def docstring(self) -> str | None:
        node = self.node
        return docstring(node, self.definition.code) if isinstance(node, ScopeNode) else None

    def context(self) -> str:
        """Return a function's decorators, or the text before a lambda that says what it is for."""
        if self.node is None:
            return ""
        lines = self.outline.lines
        if isinstance(self.node, ast.Lambda):
            before = lines[self.line - 1].encode()[: self.node.col_offset].decode()
            before = re.sub(r"\s", "", before)[-200:]
            label = _LABEL.search(before)
            return "" if not label else label[0] if "lambda" in before else before
        return re.sub(r"\s", "", "".join(lines[first_line(self.node) - 1 : self.line - 1]))


@dataclass(frozen=True, eq=False)
class MemberDiff:
    """One member across an edit. Either side is missing if it was added or removed."""

    descriptor: str
    old: Placed | None
    new: Placed | None

    @property
    def latest(self) -> Placed:
        placed = self.new or self.old
        assert placed
        return placed

    @cached_property
    def edited(self) -> bool:
        """Whether it, or anything defined in it, behaves differently."""
        return self._differs(fingerprints.fingerprint)

    @cached_property
    def own_code_edited(self) -> bool:
        return self.edited and self._differs(fingerprints.own_code)

    @cached_property
    def signature_edited(self) -> bool:
        if not (self.old and self.new):
            return False
        kinds = self.old.definition.code.co_flags ^ self.new.definition.code.co_flags
        if kinds & (shapes.SUSPENDS | __future__.annotations.compiler_flag):
            return True
        return self.edited and self._differs(fingerprints.signature)

    @property
    def is_redocumented(self) -> bool:
        old, new = self.old, self.new
        return bool(old and new and self.edited and old.docstring != new.docstring)

    @property
    def is_identical(self) -> bool:
        """Whether it is a function whose code is exactly what it was, line numbers included."""
        return bool(self.old and self.new and _identical(self.old, self.new))

    def _differs(self, form: Callable[[DefinitionNode], Hashable]) -> bool:
        old, new = self.old, self.new
        if not (old and new and old.node and new.node) or old.text == new.text:
            return False
        nodes = fingerprints.without_common_parts(old.outline, old.node, new.outline, new.node)
        return form(nodes[0]) != form(nodes[1])


def compare_members(old: Outline, new: Outline, retired: Collection[str]) -> dict[str, MemberDiff]:
    """Give the new definitions their descriptors, and return a diff for each of either side.

    `retired` are descriptors of earlier versions that old code may still ask for.
    """
    continued: dict[Definition, Definition] = {}
    _match(Placed(old.root, old), Placed(new.root, new), continued)
    namesakes = Counter(definition.code.co_qualname for definition in new.root.walk())
    taken = set(old.by_descriptor)
    for definition in new.root.walk():
        name = definition.code.co_qualname
        if definition in continued:
            definition.descriptor = continued[definition].descriptor
            continue
        # A function that comes back under its name is the one that old references knew.
        returns = namesakes[name] == 1 and not definition.is_lambda
        if name in taken or (name in retired and not returns):
            numbered = (f"{name}#{number}" for number in count(2))
            name = next(each for each in numbered if each not in taken and each not in retired)
        definition.descriptor = name
        taken.add(name)
    diffs = {}
    for descriptor in new.by_descriptor | old.by_descriptor:
        before, after = old.by_descriptor.get(descriptor), new.by_descriptor.get(descriptor)
        diffs[descriptor] = MemberDiff(
            descriptor,
            Placed(before, old) if before else None,
            Placed(after, new) if after else None,
        )
    return diffs


def _match(old: Placed, new: Placed, continued: dict[Definition, Definition]) -> None:
    continued[new.definition] = old.definition
    groups: dict[tuple[str, str], tuple[list[Placed], list[Placed]]] = {}
    renames = _renamed_children(old, new)
    for side, parent in enumerate((old, new)):
        for child in parent.definition.children:
            name = renames.get(child.code.co_name, child.code.co_name)
            group = groups.setdefault((child.kind, name), ([], []))
            group[side].append(Placed(child, parent.outline))
    for (_, name), (before, after) in groups.items():
        if name != "<lambda>" and len(before) == len(after) == 1:
            pairs = {after[0]: before[0]}
        else:
            keys = _LAMBDA_KEYS if name == "<lambda>" else _NAMESAKE_KEYS
            pairs = pair(before, after, keys, _surroundings)
        for later, earlier in pairs.items():
            _match(earlier, later, continued)


def _renamed_children(old: Placed, new: Placed) -> dict[str, str]:
    names = [{child.code.co_name for child in each.definition.children} for each in (old, new)]
    if old.definition.kind == "function" or names[0] <= names[1] or names[1] <= names[0]:
        return {}
    before, after = (each.node or each.outline.tree for each in (old, new))
    assert not isinstance(before, ast.Lambda) and not isinstance(after, ast.Lambda)
    return renamed_members(old.outline, before.body, new.outline, after.body)


def _surroundings(placed: Placed) -> str:
    return placed.outline.surroundings(placed.node) if placed.node else ""


def _content(placed: Placed) -> Hashable:
    return fingerprints.fingerprint(placed.node)


def _head(placed: Placed) -> Hashable:
    return placed.context(), fingerprints.signature(placed.node) if placed.node else None


def _context_if_telling(placed: Placed) -> Hashable | None:
    """Return a lambda's context without the arguments before it, which are edited with it."""
    context = placed.context()
    start = re.match(r"[^(]*\((?:\"[^\"]*\"|'[^']*')?", context)
    keyword = re.search(r"\w+=$|[\"'][^\"']*[\"'][:,]$", context)
    return (start[0], keyword and keyword[0]) if start else None


# A lambda whose text and context both changed is another lambda: to guess otherwise would give a
# live callback the code of a stranger.
_LAMBDA_KEYS: list[Callable[[Placed], Hashable | None]] = [
    lambda placed: (placed.context(), placed.text),
    lambda placed: placed.context() or None,
    _content,
    _head,
    _context_if_telling,
]
_NAMESAKE_KEYS: list[Callable[[Placed], Hashable | None]] = [
    lambda placed: placed.text,
    _content,
    _head,
    Placed.context,
    lambda placed: fingerprints.fingerprint(placed.node and placed.node.body),
]


def changed_types(diffs: dict[str, MemberDiff]) -> set[str]:
    """Return the types whose code is not exactly what it was, line numbers included."""
    changed = set()
    for diff in diffs.values():
        definition = diff.latest.definition
        if definition.kind == "class":
            continue
        if not (diff.old and diff.new) or not _identical(diff.old, diff.new):
            changed.add(definition.type.descriptor)
    return changed


def _identical(old: Placed, new: Placed) -> bool:
    a, b = old.definition, new.definition
    return (
        a.kind == "function"
        and a.code.co_firstlineno == b.code.co_firstlineno
        and old.text == new.text
        and a.code == b.code
        and a.code.co_filename == b.code.co_filename
        and a.code.co_linetable == b.code.co_linetable
    )
