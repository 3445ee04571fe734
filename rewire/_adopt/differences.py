"""Works out how a file has been edited since its import, whose source nobody has kept."""

import ast
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

from rewire._adopt.lines import LineDiff
from rewire._adopt.pairing import Pairing
from rewire._apply.functions.signatures import default_values
from rewire._bytecode import usage
from rewire._bytecode.definitions import Definition
from rewire._diff.names import defaults, mangled, uses_of
from rewire._diff.source import FunctionNode, Outline, ScopeNode, first_line, last_line
from rewire._diff.steps import Step, steps_of
from rewire._model import raw
from rewire._runtime import lookup
from rewire._runtime.members import convention

_BINDING = ScopeNode | ast.Import | ast.ImportFrom | ast.Assign | ast.AnnAssign


class Differences:
    """Sorts a file's statements into those that can still be applied and those to be named.

    `lines` compares it with the imported top level, if that is at hand. Of the top level, only the
    first `finished` statements have run.
    """

    def __init__(
        self,
        outline: Outline,
        namespace: dict[str, Any],
        pairing: Pairing,
        functions: Mapping[Definition, FunctionType],
        lines: LineDiff | None,
        finished: int,
    ) -> None:
        self.added: set[ast.stmt] = set()
        self.redeclared: set[Definition] = set()
        """The functions whose parameters, defaults or annotations are not the live ones."""
        self.unapplied: list[tuple[str, int]] = []
        """The name and line of each edit that cannot be applied."""
        self._outline, self._pairing, self._functions = outline, pairing, functions
        self._lines = lines
        self._unfinished = set(outline.tree.body[finished:])
        definitions = list(outline.root.walk())
        self._variables = {n for each in definitions[1:] for n in usage.stored_globals(each.code)}
        self._attributes = {n for each in definitions for n in usage.stored_attributes(each.code)}
        self._read_body(outline.tree.body, namespace, None)
        for definition, code in pairing.edited.items():
            self._read_edited_function(definition, code)

    def _read_edited_function(self, definition: Definition, code: CodeType) -> None:
        if convention(code) != convention(definition.code):
            self.redeclared.add(definition)
        has_new_cells = not {*code.co_freevars, "__class__"} >= set(definition.code.co_freevars)
        if has_new_cells and definition in self._functions:
            self.unapplied.append((code.co_qualname, definition.code.co_firstlineno))

    def _read_body(self, body: list[ast.stmt], values: Mapping[str, Any], cls: type | None) -> None:
        steps = steps_of(self._outline, body)
        bound = [name for step in steps for name in step.binds]
        stored = (path[0] for step in steps for path in step.uses.fills)
        unsteady = {name for name in bound if bound.count(name) > 1}.union(stored)
        unsteady |= self._attributes if cls else self._variables
        for step in steps:
            node, owner = step.node, raw.name_of(cls) if cls else None
            held = {name: values.get(mangled(name, owner), raw.MISSING) for name in step.binds}
            has_run = not (step.parent or node in self._unfinished)
            deletes = (each.uses.deletes for each in steps)
            if (
                has_run
                and self._is_added(step, held, cls)
                and not step.binds & set().union(*deletes)
            ):
                self.added.add(node)
                continue
            if isinstance(node, FunctionNode):
                self._read_def(node)
            differs = has_run and step.binds.isdisjoint(unsteady) and _gives_another(node, held)
            if self._is_on_changed_lines(step) if self._lines else differs:
                prefix = f"{raw.qualified_name(cls)}." if cls else ""
                name = ", ".join(prefix + each for each in sorted(step.binds))
                name = name if name and isinstance(node, _BINDING) else self._outline.headline(node)
                self.unapplied.append((name, node.lineno))
            if isinstance(node, ast.ClassDef) and raw.is_a(inner := held[node.name], type):
                self._read_body(node.body, raw.class_dict(inner), inner)

    def _is_added(self, step: Step, held: dict[str, Any], cls: type | None) -> bool:
        node = step.node
        if not (isinstance(node, _BINDING) and any(v is raw.MISSING for v in held.values())):
            return False
        if isinstance(node, FunctionNode) and (definition := self._outline.definition_of(node)):
            return definition.code.co_qualname not in self._pairing.live_names
        if self._lines:
            return self._is_on_changed_lines(step)
        # A metaclass or a decorator may have taken the name out of its class.
        return cls is None or (type(cls) is type and _literal(node) is not raw.MISSING)

    def _read_def(self, node: FunctionNode) -> None:
        definition = self._outline.definition_of(node)
        if definition is None or (function := self._functions.get(definition)) is None:
            return
        live, written = default_values(function), defaults(node.args)
        literals = {name: _value_of(value) for name, value in written.items()}
        header = range(node.lineno, max(node.body[0].lineno, node.lineno + 1))
        if (
            len(live) != len(written)
            or any(
                value is not raw.MISSING and not raw.same_data(value, live.get(name, value))
                for name, value in literals.items()
            )
            or (self._lines and not self._lines.changed.isdisjoint(header))
        ):
            self.redeclared.add(definition)

    def _is_on_changed_lines(self, step: Step) -> bool:
        return self._lines is not None and not self._lines.changed.isdisjoint(own_lines(step))


def own_lines(step: Step) -> Iterator[int]:
    """Yield a statement's lines without those of its blocks, or of a function's signature."""
    node = step.node
    if isinstance(node, FunctionNode):
        yield from range(first_line(node), node.lineno)
    elif step.arms or isinstance(node, ast.ClassDef):
        inner: list[ast.stmt] = getattr(node, "body")  # noqa: B009
        yield from range(first_line(node), max(first_line(inner[0]), node.lineno + 1))
    else:
        yield from range(node.lineno, last_line(node) + 1)


def _value_of(node: ast.expr) -> Any:
    """Return the value of an expression of immutable literals, or raw.MISSING."""
    value = raw.MISSING if uses_of(node).reads else lookup.evaluate(node, lookup.lookup_in())
    return value if raw.is_plain(value) else raw.MISSING


def _literal(node: ast.stmt) -> Any:
    match node:
        case ast.Assign([ast.Name()], value) | ast.AnnAssign(ast.Name(), _, ast.expr() as value):
            return _value_of(value)
    return raw.MISSING


def _gives_another(node: ast.stmt, held: dict[str, Any]) -> bool:
    """Tell whether it assigns a literal, and its name holds other plain data."""
    value = _literal(node)
    return value is not raw.MISSING and any(
        raw.is_plain(each) and not raw.same_data(each, value) for each in held.values()
    )
