"""Shows a plugin how a batch changes what the constructors of a class set up."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from types import CellType, FunctionType
from typing import Any

from rewire._apply.classes.fields import instances
from rewire._apply.classes.fields.slicing import pruned
from rewire._apply.functions.signatures import default_values
from rewire._bytecode import shapes
from rewire._diff import renames
from rewire._diff.fingerprints import as_statement
from rewire._diff.names import defaults, mangled, uses_of
from rewire._extension import arguments
from rewire._extension.constructor_source import Method, called_by, constructors_in
from rewire._extension.edit import Edit
from rewire._extension.news import News, own_uses, unmatched
from rewire._loading import registry
from rewire._loading.registry import LoadedModule
from rewire._model import hierarchy, raw
from rewire._model.events import Note, Statement
from rewire._model.notes import Code
from rewire._runtime import fragments
from rewire._runtime.old_calls import clone


class ConstructorEdit:
    """Describes what instances of one class would get otherwise, if they were made now.

    Attributes:
        cls: The class.
        assigned: The attributes that the new code assigns, in order.
        added: Those that only the new code assigns.
        removed: Those that only the old code assigns.
        edited: Those whose statements are edited, or use something that has changed.
        renamed: The former name of each added attribute that takes the place of a removed one.
        other_line: The first line of a changed statement that serves no attribute, or 0.
    """

    def __init__(
        self,
        edit: Edit,
        news: News,
        cls: type,
        module: LoadedModule,
        nodes: tuple[ast.ClassDef, ast.ClassDef],
        initializers: Collection[str],
        setters: Collection[str],
    ) -> None:
        self.cls = cls
        self._edit, self._module = edit, module
        self._update = edit._batch.update_of(module)
        self._old, self._new = (constructors_in(node, initializers, setters) for node in nodes)
        self._homes = {name: each for each in self._new[::-1] for name in each.lines}
        before = {name: each for each in self._old[::-1] for name in each.lines}
        names = sorted(self._homes, key=self._line_of)
        self.assigned = tuple(names)
        self.added = tuple(name for name in names if name not in before)
        self.removed = tuple(name for name in before if name not in self._homes)
        old_steps = [step for each in self._old for step in each.own_steps]
        new_steps = [step for each in self._new for step in each.own_steps]
        changed = {*unmatched(new_steps, old_steps), *self._reached_steps(news)}
        gone = set(unmatched(old_steps, new_steps))
        parts = {name: self._homes[name].part_for(name, ()).kept for name in names}
        old_parts = {name: method.part_for(name, ()).kept for name, method in before.items()}
        edited: list[str] = []
        for name in names:
            if name in before:
                is_edited = parts[name] & changed or old_parts[name] & gone
                edited += [name] * bool(is_edited or not self.reads(name).isdisjoint(edited))
        self.edited = tuple(edited)
        self.renamed = dict(self._renames(before))
        others = changed.difference(*parts.values()) or gone.difference(*old_parts.values())
        acting = (s for s in others if (uses := own_uses(s)).has_call or uses.stores or uses.binds)
        self.other_line = min((step.lineno for step in acting), default=0)
        self._called = called_by(nodes[1], initializers)

    def __bool__(self) -> bool:
        if self.added or self.edited or self.removed or self.other_line:
            return True
        diffs = map(self._update.plan.diff_of, self._called)
        return any(diff and diff.edited for diff in diffs)

    @cached_property
    def instances(self) -> list[Any]:
        """The instances that were made before the batch. It searches the heap."""
        return instances.old_instances(self._edit._transaction, self.cls)

    def reads(self, attribute: str) -> frozenset[str]:
        """Name the other attributes that the statements of one may read."""
        method = self._homes[attribute]
        part = method.part_for(attribute, known := self._known(method, [attribute]))
        names = {name for step in part.kept for name in method.attributes_read(step)}
        names |= {known[variable] for variable in part.variables & known.keys()}
        return frozenset(names - {attribute})

    def callees(self, attribute: str) -> list[Any]:
        """Return what the statements of an attribute call. What no global leads to is MISSING."""
        method = next(each for each in (*self._new, *self._old) if attribute in each.lines)
        paths = (
            path for step in method.part_for(attribute, ()).kept for path in own_uses(step).calls
        )
        names = self._module.namespace
        return [
            raw.MISSING
            if path[0] in method.variables
            else raw.resolve(names.get(path[0]), path[1:])
            for path in paths
        ]

    def assign(
        self,
        instance: object,
        attributes: Collection[str],
        stand_in: object,
        shield: Callable[[Any], object] = lambda argument: argument,
    ) -> None:
        """Run the statements of some attributes on a stand-in, with the instance's arguments.

        Each argument passes through `shield`. If one is not known, this raises LookupError.
        An error in the statements rejects the batch.
        """
        for method in self._new:
            wanted = [name for name in attributes if self._homes[name] is method]
            known = self._known(method, attributes)
            parts = [method.part_for(name, known) for name in wanted]
            if parts:
                needed = set[str]().union(*(part.variables for part in parts))
                values = self._arguments(method, instance, needed - known.keys())
                values = {name: shield(value) for name, value in values.items()}
                values |= {name: getattr(stand_in, known[name]) for name in needed & known.keys()}
                kept = set[ast.stmt]().union(*(part.kept for part in parts))
                self._run(method, kept, values | {method.instance: stand_in})

    def note(
        self, attribute: str | None, reason: str, advice: str, *, code: str = "plugin"
    ) -> None:
        """Say what old instances lack of an attribute, or with None of `other_line`."""
        label = raw.qualified_name(self.cls) + (f".{attribute}" if attribute else "")
        line = self._line_of(attribute) if attribute else self.other_line
        report = self._edit._transaction.report
        for own in (Code.OLD_INSTANCES, Code.MISSING_ATTRIBUTE):
            report.withdraw_notes_named([label], own)
        report.note(Note(label, self._module.filename, line, reason, advice, code, "class"))

    def settle(self, attributes: Collection[str] = ()) -> None:
        """Withdraw rewire's own notes about the constructors, and about some attributes."""
        report, prefix = self._edit._transaction.report, raw.qualified_name(self.cls)
        methods = {f"{prefix}.{each.name}" for each in self._called}
        for code in (Code.OLD_INSTANCES, Code.MISSING_ATTRIBUTE):
            report.withdraw_notes_named(methods | {f"{prefix}.{n}" for n in attributes}, code)
        report.followed_functions.update(self._key_of(each.name) for each in self._called)

    def _line_of(self, attribute: str) -> int:
        """Return the line that first assigns an attribute, in the old source if it is removed."""
        return next(m.lines[attribute] for m in (*self._new, *self._old) if attribute in m.lines)

    def _key_of(self, method: str) -> int:
        name = f"{raw.qualified_name(self.cls)}.{method}"
        definitions = (d for d in self._update.plan.new.root.walk() if d.code.co_qualname == name)
        return shapes.function_key(self._module.flags[0], next(definitions).descriptor)

    def _reached_steps(self, news: News) -> Iterator[ast.stmt]:
        old_defaults = {each.node.name: defaults(each.node.args) for each in self._old}
        for method in self._new:
            before = old_defaults.get(method.node.name, {})
            other = {
                name
                for name, value in defaults(method.node.args).items()
                if name in before
                if as_statement(value) != as_statement(before[name])
                or news.reaches(self._module, uses_of(value), ())
            }
            for step in method.own_steps:
                uses = own_uses(step)
                of_class = method.attributes_read(step) - self._homes.keys()
                if (
                    uses.read_names & other
                    or of_class & news.attributes
                    or news.reaches(self._module, uses, method.variables)
                ):
                    yield step

    def _renames(self, before: Mapping[str, Method]) -> Iterator[tuple[str, str]]:
        sources = [(p.old, p.new) for p in self._edit._transaction.edits.plans.values()]
        lost = {name: before[name].initial_values().get(name) for name in self.removed}
        for name in self.added:
            value = self._homes[name].initial_values().get(name)
            for former, old in lost.items():
                if old and as_statement(old) == as_statement(value):
                    if renames.is_renamed(sources, former, name):
                        del lost[former]
                        yield name, former
                        break

    def _known(self, method: Method, assigned: Collection[str]) -> dict[str, str]:
        """Map variables to the attributes in which old instances have them."""
        had = {name for each in self._old for name in each.lines}.difference(assigned)
        return {name: kept for name, kept in method.kept_in_attributes().items() if kept in had}

    def _arguments(self, method: Method, instance: object, needed: set[str]) -> dict[str, Any]:
        function = raw.class_dict(self.cls).get(mangled(method.node.name, self.cls.__name__))
        if type(function) is FunctionType and function in self._edit._transaction.signatures:
            function = clone(function, self._edit._transaction.signatures[function].code)
        given = arguments.given_to(instance, self._key_of(method.node.name))
        if given is None:  # only a new parameter is known to have been left out
            old = (each for each in self._old if each.node.name == method.node.name)
            given = dict.fromkeys((name for each in old for name in each.parameters), raw.MISSING)
        values = (default_values(function) if type(function) is FunctionType else {}) | given
        wanted = {n: values.get(n, raw.MISSING) for n in method.parameters[1:] if n in needed}
        for name, value in wanted.items():
            if value is raw.MISSING:
                raise LookupError(f"it needs the argument `{name}`, which is not known")
        return wanted

    def _run(self, method: Method, kept: set[ast.stmt], values: dict[str, Any]) -> None:
        body, source = pruned(method.node.body, kept), self._update.plan.new
        build = self._update.swap.build
        function = raw.class_dict(self.cls).get(method.node.name)
        cells = {}
        if type(function) is FunctionType:  # of a class that a function has made
            cells = dict(
                zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
            )
        cells |= {name: CellType(value) for name, value in values.items()}
        code = fragments.compile_in_function(build, body, {*method.variables, *cells}, (), None, {})
        code = code.replace(co_name=method.node.name)
        closure = fragments.closure_of(code, cells)
        place = Statement(source.filename, body[0].lineno, source.lines[body[0].lineno - 1].strip())
        with self._edit._transaction.user_code.running(place, has_effects=False):
            FunctionType(code, self._module.namespace, None, None, closure)()


def constructor_edits(
    edit: Edit, base: type, initializers: Collection[str], setters: Collection[str]
) -> Iterator[ConstructorEdit]:
    """Yield an edit for each watched subclass whose constructors the batch bears on."""
    news, modules = News(edit._batch), {module.name: module for module in registry.modules()}
    for cls in hierarchy.descendants(base):
        home = raw.class_dict(cls).get("__module__")
        module = modules.get(home) if type(home) is str else None
        if module and (module in edit._batch.updates or _may_use(cls, news)):
            plan, name = edit._batch.update_of(module).plan, raw.qualified_name(cls)
            old, new = (
                each.node_of(each.by_descriptor[name]) if name in each.by_descriptor else None
                for each in (plan.old, plan.new)
            )
            if isinstance(old, ast.ClassDef) and isinstance(new, ast.ClassDef):
                is_edited = plan.old.text_of(old) != plan.new.text_of(new)
                if is_edited or _may_use(cls, news) or uses_of(new).read_names & news.names:
                    nodes = old, new
                    found = ConstructorEdit(edit, news, cls, module, nodes, initializers, setters)
                    if found:
                        yield found


def _may_use(cls: type, news: News) -> bool:
    methods = [each for each in raw.class_dict(cls).values() if type(each) is FunctionType]
    codes = [each.__code__ for each in methods]
    for code in codes:
        codes += shapes.nested(code)
    used = {name for code in codes for name in code.co_names}
    return bool(used & (news.names | news.names_of_callers))
