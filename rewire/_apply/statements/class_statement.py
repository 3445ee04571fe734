"""An edited class statement, applied to the class that it once made."""

import abc
import ast
from collections.abc import Callable, Iterable
from functools import cached_property
from types import FunctionType
from typing import Any

from rewire._apply.classes import (
    adapters,
    decorators,
    header,
    hooks,
    slots,
    stores,
)
from rewire._apply.classes.adapters import abstract
from rewire._apply.classes.decorators import Decorator
from rewire._apply.classes.edit import ClassEdit, Header
from rewire._apply.classes.fields import backfill
from rewire._apply.classes.scope import ClassScope
from rewire._apply.derived.trial import Trial
from rewire._apply.functions.scope import Scope
from rewire._apply.functions.signatures import Unreachable
from rewire._apply.journal.user_code import Raised
from rewire._apply.statements import derived_classes, remade_classes
from rewire._apply.statements.bindings import Bindings
from rewire._apply.statements.context import Context
from rewire._apply.statements.walker import Walker
from rewire._bytecode import shapes
from rewire._diff import fingerprints
from rewire._diff.members import MemberDiff, docstring
from rewire._diff.names import path_of, uses_of
from rewire._diff.steps import BodyPlan, Step
from rewire._model import hierarchy, raw
from rewire._model.errors import Refusal
from rewire._model.events import Change, Statement
from rewire._model.notes import MAKE_ANEW, RESTART_TO_UNDO, Code


def patches_to_undo(context: Context, node: ast.ClassDef) -> list[str]:
    """Return the attributes that a statement outside the class no longer sets or deletes."""
    paths = (path for path in context.plan.dropped_stores if len(path) == 2)
    return sorted(name for owner, name in paths if owner == node.name and type(name) is str)


class ClassStatement:
    """`step` is None for a class in a function, whose statement no reload can run."""

    def __init__(
        self, outer: Context, cls: type, old: ast.ClassDef, new: ast.ClassDef, step: Step | None
    ) -> None:
        self.outer, self.step = outer, step
        self.cls, self.old, self.new = cls, old, new
        self.swap, self.transaction = outer.swap, outer.transaction
        self.adapters = outer.module.classes.adapters
        self.adapter = self.old_adapter = self.adapters.for_class(cls)
        self.around: Scope = outer.scope if step else ClassScope(self.swap, cls, new, {})
        plan = self.swap.plan
        self.place = Statement(
            plan.new.filename, new.lineno, plan.new.lines[new.lineno - 1].strip()
        )
        self.body = BodyPlan(plan.old, old.body, plan.new, new.body)
        self._baseline = outer.module.baselines.of(old) if step else None
        self._decorators: list[Decorator] = []  # without the one that an adapter stands in for
        self._old_decorators: list[Decorator] = []
        self._draft: Trial | None = None  # with one, a merge stands in for hooks and decorators

    def apply(self) -> None:
        self.transaction.user_code.place = self.place
        if self.step:
            Bindings(self.outer).prepare(self.step)
        self._sort_decorators()
        ancestors = raw.mro(self.cls)[1:]
        held = self.cls
        if self._baseline and self.step and self.adapter is self.old_adapter:
            self._draft = derived_classes.try_new_statement(
                self.outer, self.step, self._baseline, held
            )
        has_new_header = self._has_new_header()
        if has_new_header and self._needs_another_metaclass():
            remade_classes.remake(self.outer, self.step, self.cls, self.old, self.new)
            return
        if self.step and self.adapter is adapters.PLAIN:
            if remade_classes.has_fields_as_slots(self.cls, self.body, self._draft):
                if has_new_header or remade_classes.fields_differ(self.outer, self.old, self.new):
                    remade_classes.remake(
                        self.outer, self.step, self.cls, self.old, self.new, in_place=False
                    )
                    return
        self.cls = slots.with_special_slots(self.transaction, self.cls, self.body)
        rebased = has_new_header and not self.old_adapter.chooses_bases(self.header.metaclass)
        if rebased:
            self.cls = self._rebased()
        if self.cls is not held:
            self._draft = None
        redecorated = self._decorators_changed
        constructors = self._edited_constructors()  # the adapter runs them again
        self.transaction.report.followed_functions.update(map(self.swap.key_of, constructors))
        must_reshape = has_new_header or redecorated or bool(constructors)
        edit = self._run_body(may_reshape=must_reshape)
        edit.rebased = has_new_header
        redocumented = self._update_docstring()
        backfill.find_recipes(edit, ancestors)
        if self.adapter is not adapters.PLAIN:  # libraries read nested classes and signatures too
            nested = {id(value) for value in edit.body.values()}
            must_reshape |= any(id(each) in nested for each in self.transaction.edits.classes)
            diffs = (self.swap.plan.diff_of(step.node) for step in self.body.new)
            must_reshape |= any(diff and diff.signature_edited for diff in diffs)
        is_reshaped = must_reshape or edit.scope.bound or edit.hints_changed or edit.reordered
        if is_reshaped:
            self._reshape(edit, ancestors if rebased else None)
        is_rederived = False
        if self._draft and self._baseline and self.step:
            is_rederived = derived_classes.follow_hooks(
                self.outer, self.step, self._baseline, self._draft, edit
            )
        elif is_reshaped and not self.outer.is_merged:
            self._note_hooks(edit)
        values = (v for v in edit.changed.values() if type(v) is not FunctionType)
        if has_new_header or any(v is not raw.MISSING for v in values):
            self.transaction.edits.with_other_values.add(id(self.cls))
        self.adapter.serve_old_instances(edit)
        if has_new_header or redecorated or redocumented or (is_rederived and not is_reshaped):
            module, name = self.swap.history.module.name, edit.scope.prefix[:-1]
            place = self.place
            self.transaction.report.change(
                [Change("changed", "class", module, name, place.file, place.line)]
            )

    def _reshape(self, edit: ClassEdit, former_ancestors: tuple[type, ...] | None) -> None:
        transaction, cls, adapter = self.transaction, self.cls, self.adapter
        stores.protect(transaction.journal, cls)
        if self._own_decorator and self._is_reachable([self._own_decorator.node]):
            edit.decorator = self.around.evaluate(self._own_decorator.node)
        if "__slots__" in edit.changed:
            slots.follow(edit)
        if adapter is not self.old_adapter:
            self.old_adapter.withdraw(edit)
        if self._draft:
            self._old_decorators = [d for d in self._old_decorators if d.is_repeatable]
            self._decorators = [d for d in self._decorators if d.is_repeatable]
        decorators.undo(edit, self._old_decorators, self._decorators)
        try:
            adapter.apply(edit)
        except Raised as raised:
            if self._draft:  # so the statement is valid, and the adapter is not up to this class
                reason = f"`{self.new.name}` cannot take this edit in place: {raised.error!r}"
                raise Refusal(reason) from None
            raise
        stores.put_in_order(cls, edit.names)
        if former_ancestors is not None and not self._draft:
            self._introduce(edit, former_ancestors)
        self._decorate(edit)
        subclasses = hierarchy.descendants(cls)
        hooks.call_added_hook(edit, subclasses)
        for subclass in subclasses:
            self._now_or_last(subclass, self.adapters.for_class(subclass).inherit, edit, subclass)
        lost = edit.rebased or any(v is raw.MISSING or v is None for v in edit.changed.values())
        abstract.refresh(transaction.journal, cls, lost=lost)
        if edit.rebased:
            abstract.equip_classes_of(transaction.journal, cls)
        transaction.edits.classes.extend([cls, *subclasses])
        for each in self.adapters.all:
            self._now_or_last(None, each.update_dependents, edit, [cls, *subclasses])

    def _note_hooks(self, edit: ClassEdit) -> None:
        cls, adapter = self.cls, self.adapter
        unchanged = {
            d.label: d.callee for d in self._decorators if not (d.is_new or d.is_repeatable)
        }
        hooks.note_what_was_derived(
            edit,
            unchanged
            | hooks.subclass_hooks(cls, adapter.conventions)
            | hooks.metaclass_hooks(cls, adapter.conventions),
            self.outer.module.baselines.why_not(self.old),
        )

    def _now_or_last(
        self, subject: type | None, function: Callable[..., None], *arguments: object
    ) -> None:
        """Make a call, and if it raises, again after all statements.

        What does not fit the edited class may be about to get an edit of its own, or go.
        """

        def again() -> None:
            if subject is None or not stores.is_obsolete(self.transaction, subject):
                function(*arguments)

        try:
            function(*arguments)
        except Raised:
            self.transaction.journal.defer(again)

    def _run_body(self, *, may_reshape: bool) -> ClassEdit:
        transaction, body = self.transaction, self.body
        declared = self.old_adapter.declared(self.cls)
        if self._baseline:
            declared = derived_classes.consumed_attributes(self._baseline, self.cls) | declared
        scope = ClassScope(self.swap, self.cls, self.new, declared)
        scope.as_read = self.old_adapter.reader(self.cls, body.new_binders)
        descriptor = scope.definition.descriptor if self.step else None
        context = Context(self.outer.module, scope, body, descriptor, self.outer)
        context.is_merged = self._draft is not None or self.outer.is_merged
        walker = Walker(context)
        consumed = self.old_adapter.consumed(self.cls)
        again: list[Step] = []
        edited = [s for s in body.new if s.changed or self._news([s.node])] if consumed else []
        if consumed and (may_reshape or self._body_differs(walker)):
            again = [
                s for s in body.new if s.binds & set(consumed) and not s.arms and not s.changed
            ]
        context.forced.update(again)
        # To the user, a statement that runs only for an adapter's sake has not changed.
        context.repeated.update(s for s in again if not self.outer.news(s.uses.reads))
        rerun = {name for step in again for name in step.binds}
        for step in body.new:
            if rerun and isinstance(step.node, ast.FunctionDef) and not step.changed:
                if step.uses.read_names & rerun:
                    context.repeated.add(step)
        if self.step:
            self._undo_patches(context)
        walker.run()
        transaction.user_code.place = self.place
        old_names = [scope.stored_name(name) for name in body.old_binders]
        names = [scope.stored_name(name) for name in body.new_binders]
        redeclared = {scope.stored_name(name) for step in edited for name in step.binds}
        run = self.outer.module.view.run
        return ClassEdit(
            scope,
            self.old,
            run,
            lambda: self.header,
            old_names,
            names,
            redeclared,
            self.adapter.conventions,
        )

    def _undo_patches(self, context: Context) -> None:
        """Reset attributes whose patch is deleted, where the body alone says what they are."""
        for name in patches_to_undo(self.outer, self.new):
            hooked = hooks.subclass_hooks(self.cls) or hooks.metaclass_hooks(self.cls)
            binders = self.body.new_binders.get(name, [])
            if binders and all(isinstance(s.node, ast.Assign | ast.AnnAssign) for s in binders):
                context.forced.add(binders[-1])
            elif binders or hooked or self.new.decorator_list or name.endswith("__"):
                continue
            else:
                context.scope.remove(name)
            self.outer.undone.add((self.new.name, name))

    def _body_differs(self, walker: Walker) -> bool:
        steps = self.body.new
        moved = [step.twin for step in steps] != self.body.old
        return moved or any(map(walker.simple.needs_a_visit, steps))

    def _edited_constructors(self) -> list[MemberDiff]:
        steps = (
            s for n in self.adapter.called_by_the_library for s in self.body.new_binders.get(n, ())
        )
        return [diff for s in steps if (diff := self.swap.plan.diff_of(s.node)) and diff.edited]

    @cached_property
    def header(self) -> Header:
        self._is_reachable([*self.new.bases, *self.new.keywords], must=True)
        return header.evaluate(self.around, self.new)

    def _has_new_header(self) -> bool:
        if fingerprints.header(self.old) != fingerprints.header(self.new):
            return True
        if self._draft and self._baseline:  # a function in the header may be edited
            if derived_classes.has_other_bases(self._baseline.trial, self._draft):
                return True
        copies_its_bases = self.adapter.chooses_bases(type(self.cls))
        reads = uses_of(*self.new.bases, *self.new.keywords).reads
        generics = (path_of(b.value) for b in self.new.bases if isinstance(b, ast.Subscript))
        reads |= {(*path, "__class_getitem__") for path in generics if path}
        return bool(self.step and self.outer.news(reads, items=copies_its_bases))

    def _needs_another_metaclass(self) -> bool:
        """Tell whether the class has to be made anew.

        ABCMeta derives nothing from the body that cannot be worked out afterwards.
        """
        old, new = type(self.cls), self.header.metaclass
        if self.old_adapter.chooses_bases(new):
            return False
        if not self.old_adapter.fits(self.cls, self.header.bases):
            return True
        is_simple = {old, new} <= {type, abc.ABCMeta, abstract.PROTOCOL_METACLASS}
        return old is not new and not is_simple

    def _rebased(self) -> type:
        keywords_changed = self._keywords(self.old) != self._keywords(self.new)
        if keywords_changed and not self.adapter.takes_keywords:
            if hooks.metaclass_hooks(self.cls, self.adapter.conventions):
                name = self.new.name
                raise Refusal(
                    f"the keywords of `{name}` changed, and only its metaclass reads them"
                )
        _ = self.header
        try:
            return header.rebase(self.transaction, self.cls, self.header)
        except TypeError:  # the bases would not make a class at a fresh start either
            with self.transaction.user_code.running(self.place):
                raise

    def _introduce(self, edit: ClassEdit, known: tuple[type, ...]) -> None:
        keywords = {} if self.adapter.takes_keywords else self.header.keywords
        if self._keywords(self.old) != self._keywords(self.new) or self._news(self.new.keywords):
            heard = hooks.subclass_hooks(self.cls, self.adapter.conventions)
            if not self.adapter.takes_keywords and known == raw.mro(self.cls)[1:]:
                known = ()  # as with a decorator, other arguments call for another call
                for label in heard:
                    reason = (
                        f"`{label}` ran again for the new keywords; its first run's effects stay"
                    )
                    edit.note(Code.LEFTOVER_CLASS_EFFECT, reason, RESTART_TO_UNDO)
        with edit.running():
            header.call_init_subclass(self.transaction, self.cls, known, keywords)

    @staticmethod
    def _keywords(node: ast.ClassDef) -> object:
        return fingerprints.as_statement([k for k in node.keywords if k.arg != "metaclass"])

    def _sort_decorators(self) -> None:
        """Set aside the one that an adapter stands in for, and find those that are new."""
        old = [Decorator(node, self.around, old=True) for node in self.old.decorator_list]
        new = [Decorator(node, self.around) for node in self.new.decorator_list]
        for each in new:
            each.is_new = all(each.form != o.form for o in old) or self._news([each.node])
        self._decorators_changed = len(old) != len(new) or any(each.is_new for each in new)
        owners = [
            (d, adapter)
            for d in new
            for adapter in self.adapters.all
            if adapter.is_decorator(d.callee)
        ]
        self._own_decorator = owners[-1][0] if owners else None
        self._decorators = [each for each in new if each is not self._own_decorator]
        self._old_decorators = [d for d in old if not self.old_adapter.is_decorator(d.callee)]
        if owners:
            self.adapter = owners[-1][1]
        elif len(self._old_decorators) < len(old):
            self.adapter = adapters.PLAIN
        self._is_reachable([each.node for each in self._decorators if each.is_new], must=True)

    def _decorate(self, edit: ClassEdit) -> None:
        name, step = self.new.name, self.step
        is_last = step and self.outer.plan.new_binders[name][-1] is step
        held = self.outer.scope.original(name) if is_last else self.cls
        value = decorators.apply(edit, self.around, self._decorators, held)
        if not self._decorators_changed or value is held:
            return
        if len(self._old_decorators) == len(self._decorators):
            if not any(each.is_new for each in self._decorators):
                return
        if step:
            Bindings(self.outer).bind(step, {name: value})
        else:
            reason = "its decorators now return another object, which old holders do not get"
            edit.note(Code.OLD_CLASS, reason, MAKE_ANEW)

    def _update_docstring(self) -> bool:
        plan = self.swap.plan
        old, new = (
            docstring(node, definition.code) if (definition := source.definition_of(node)) else None
            for source, node in ((plan.old, self.old), (plan.new, self.new))
        )
        current: Any = raw.class_dict(self.cls).get("__doc__")
        if old != new and (old is None or raw.same_data(current, old)):
            stores.store(self.transaction.journal, self.cls, {"__doc__": new})
        return old != new

    def _news(self, nodes: Iterable[ast.AST]) -> bool:
        return bool(self.step and self.outer.news(uses_of(*nodes).reads, items=False))

    def _is_reachable(self, nodes: Iterable[ast.AST], *, must: bool = False) -> bool:
        """Tell whether expressions do without the variables of the call that made the class."""
        definition = self.swap.plan.new.definition_of(self.new)
        variables: set[str] = set()
        while not self.step and definition and (definition := definition.parent):
            if definition.kind == "function":
                variables.update(shapes.slot_names(definition.code))
        missing = sorted(uses_of(*nodes).read_names & variables)
        if missing and must:
            raise Unreachable(missing[0])
        return not missing
