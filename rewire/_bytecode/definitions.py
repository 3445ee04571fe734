"""The tree of a module's functions and classes, read from its compiled code."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from types import CodeType
from typing import Literal

from rewire._bytecode import shapes

MODULE = "<module>"


class Definition:
    """A module, class or function: its compiled code and what is defined in it."""

    __slots__ = ("children", "code", "descriptor", "kind", "parent")

    def __init__(self, code: CodeType, parent: Definition | None = None) -> None:
        self.code = code
        self.parent = parent
        self.kind: Literal["module", "class", "function"] = (
            "function" if code.co_flags & shapes.OPTIMIZED else "class" if parent else "module"
        )
        # The name that a member keeps through all its versions.
        self.descriptor = code.co_qualname
        self.children = [Definition(child, self) for child in defined_in(code)]

    def walk(self) -> Iterator[Definition]:
        todo = [self]
        while todo:
            yield (definition := todo.pop())
            todo += definition.children[::-1]

    @property
    def type(self) -> Definition:
        """The class or module whose flag this definition's code reads."""
        owner = self
        while owner.kind == "function" and owner.parent:
            owner = owner.parent
        return owner

    @property
    def is_lambda(self) -> bool:
        return self.code.co_name == "<lambda>"

    @property
    def is_local(self) -> bool:
        """Tell whether each call of a function around it makes it anew."""
        parent = self.parent
        return parent is not None and (parent.kind == "function" or parent.is_local)


def is_helper_scope(code: CodeType) -> bool:
    """Tell whether this is a comprehension or an annotation scope, which no program holds."""
    name = code.co_name
    return (name[0] == "<" and name != "<lambda>") or name == "__annotate__"


def names_used(code: CodeType) -> set[str]:
    """Return the globals and attributes that running the code may touch."""
    inner = (names_used(child) for child in shapes.nested(code) if is_helper_scope(child))
    return set(code.co_names).union(*inner)


def defined_in(code: CodeType) -> Iterator[CodeType]:
    for child in shapes.nested(code):
        if is_helper_scope(child):
            yield from defined_in(child)
        else:
            yield child


def first_definitions(module_code: CodeType) -> Definition:
    """Build the tree of a freshly imported module, with namesakes numbered in order."""
    root = Definition(module_code)
    seen: dict[str, int] = {}
    for definition in root.walk():
        count = seen[definition.descriptor] = seen.get(definition.descriptor, 0) + 1
        if count > 1:
            definition.descriptor += f"#{count}"
    return root


def substituted(code: CodeType, replace: Callable[[CodeType], CodeType]) -> list[object]:
    """Return the constants of `code`, with `replace` applied to each definition among them."""
    consts = list(code.co_consts)
    for index, const in enumerate(consts):
        if type(const) is CodeType:
            if is_helper_scope(const):
                consts[index] = const.replace(co_consts=tuple(substituted(const, replace)))
            else:
                consts[index] = replace(const)
    return consts
