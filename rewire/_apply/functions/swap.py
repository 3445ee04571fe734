"""Switching one module's functions to a new version: stage, flip the flags, relink."""

import copy
import functools
import zlib
from types import CodeType, FunctionType
from typing import Any
from weakref import ref

from rewire._apply.functions.finder import Finder
from rewire._apply.journal.transaction import FunctionEdit, Transaction
from rewire._bytecode import derive, shapes
from rewire._diff.members import MemberDiff
from rewire._diff.plan import Plan
from rewire._loading import recording
from rewire._loading.instrument import flagged_types
from rewire._loading.summary import summarise
from rewire._model import raw
from rewire._model.events import Note
from rewire._model.notes import MAKE_ANEW, Code
from rewire._runtime.dispatcher import StagedFlag
from rewire._runtime.history import Build, History
from rewire._runtime.members import Executor, Member, convention, marked_like

_CACHE = type(functools.cache(id))


class CodeSwap:
    """Stages a module's new functions, and prepares the stores that switch to them."""

    def __init__(
        self, transaction: Transaction, history: History, plan: Plan, *, relink: bool = True
    ) -> None:
        self.relink = relink
        self.to_redecorate: set[FunctionType] = set()  # though their decorators are not edited
        self.transaction = transaction
        self.history = history
        self.plan = plan
        self.finder = Finder(history)
        self.new_signatures: set[FunctionType] = set()  # those that have been given a new signature
        self.packed_source = zlib.compress(plan.new.data, 1) if plan.members else b""
        self._staged: dict[str, Member] = {}
        self._edits: dict[str, FunctionEdit] = {}
        # A class that is gone is left alone, so that its instances go on working.
        self._types = plan.changed_types & plan.new.by_descriptor.keys()
        self._old_flags = {
            flag: version.type
            for flag, version in history.versions.items()
            if version.type in self._types
        }
        flags = {
            name: history.new_flag(name, self.packed_source)
            if name in self._types
            else history.flags[name]
            for name in flagged_types(plan.new.root)
        }
        self._new_flags = {flag: name for name, flag in flags.items() if name in self._types}
        self.build = Build(history, plan.new, flags)
        if plan.members:
            self._stage()

    def as_applied(self) -> "CodeSwap":
        """Return a view for a later run over the module, to which only values are news."""
        view = copy.copy(self)
        view.plan = Plan(self.plan.new, self.plan.new)
        return view

    def member(self, diff: MemberDiff) -> Member:
        return self.history.dispatcher(diff.latest.definition.type.descriptor).member(
            diff.descriptor
        )

    def key_of(self, diff: MemberDiff) -> int:
        return shapes.function_key(self.history.module.flags[0], diff.descriptor)

    def functions(self, diff: MemberDiff) -> list[FunctionType]:
        return self.finder.functions[diff.descriptor]

    def all_functions(self, diff: MemberDiff) -> list[FunctionType]:
        """Return a member's live functions, searching the heap if some may be out of sight."""
        if self._has_functions_out_of_sight(diff):
            self.finder.search(self.transaction.heap.objects())
        return self.functions(diff)

    def _has_functions_out_of_sight(self, diff: MemberDiff) -> bool:
        known, definition = self.functions(diff), diff.latest.definition
        may_be_more = definition.is_local or definition.is_lambda or not known
        return may_be_more and self.member(diff).users() > len(known)

    def code_for(self, function: FunctionType, diff: MemberDiff) -> CodeType | None:
        """Return the code with which a function runs the new version. None if it lacks a cell."""
        assert diff.new
        definition, old = diff.new.definition, function.__code__
        code = self.build.rewritten(definition.code)
        if code.co_freevars == old.co_freevars:
            if self.relink or not derive.has_prologue(code):
                return marked_like(code, old)
        elif self._missing_cells(diff, old):
            return None
        flag = self.history.forwarding_flag(definition.type.descriptor)
        code = marked_like(derive.forwarder(code, old.co_freevars, flag, diff.descriptor), old)
        self.history.track(code)
        return code

    def record_new_signature(self, diff: MemberDiff) -> None:
        self._edit_of(diff).signature = True

    def _stage(self) -> None:
        transaction, history = self.transaction, self.history
        diffs = [diff for diff in self.plan.members.values() if self._is_affected(diff)]
        transaction.journal.on_rollback(self._unstage)
        for diff in reversed(diffs):  # a function's code holds that of the functions in it
            known = (
                diff.descriptor
                in history.dispatcher(diff.latest.definition.type.descriptor).members
            )
            member = self.member(diff)
            member.all_codes_known |= not (known or diff.old)
            if diff.new or self._raises_once_deleted(diff):
                code = diff.latest.definition.code
                executor = Executor(self.build.rewritten(code)) if diff.new else None
                member.staged = transaction.user_code.stage, executor, diff.old is None
                self._staged[diff.descriptor] = member
        if any(diff.old and self._has_functions_out_of_sight(diff) for diff in diffs):
            self.finder.search_data()
        self.finder.search_importers(self._exported_names(diffs))
        for diff in diffs:
            if diff.edited or diff.signature_edited or not (diff.old and diff.new):
                self._edit_of(diff)
        self._find_classes(diffs)
        transaction.user_code.before_first(self._open_stage)

    def _exported_names(self, diffs: list[MemberDiff]) -> set[str]:
        """Return the top-level names that lead to edited functions, or to closures out of sight."""
        return {
            diff.latest.definition.code.co_qualname.partition(".")[0]
            for diff in diffs
            if diff.old
            and (
                self._has_functions_out_of_sight(diff)
                if diff.latest.definition.is_local
                else diff.edited and diff.latest.definition.type.kind == "module"
            )
        }

    def _is_affected(self, diff: MemberDiff) -> bool:
        definition = diff.latest.definition
        return definition.kind == "function" and definition.type.descriptor in self._types

    def _raises_once_deleted(self, diff: MemberDiff) -> bool:
        """Tell whether a call of a deleted function is to raise.

        A closure or lambda whose definition is gone keeps its code instead.
        """
        definition = diff.latest.definition
        return (
            diff.latest.node is not None
            and not definition.is_lambda
            and definition.parent is definition.type
        )

    def _edit_of(self, diff: MemberDiff) -> FunctionEdit:
        if diff.descriptor not in self._edits:
            objects = self.functions(diff)
            edit = self._edits[diff.descriptor] = FunctionEdit(
                "changed" if diff.old and diff.new else "added" if diff.new else "removed",
                objects,
                [holder for function in objects for holder in self.finder.wrappers[function]],
                diff.signature_edited,
            )
            self.transaction.edits.functions.append(edit)
        return self._edits[diff.descriptor]

    def _find_classes(self, diffs: list[MemberDiff]) -> None:
        """Tell each dispatcher its live classes.

        A method needs its class once it is added, deleted, or starts to use `super()`.
        """
        needy = {
            diff.latest.definition.type.descriptor
            for diff in diffs
            if not (diff.old and diff.new)
            or diff.old.definition.code.co_freevars != diff.new.definition.code.co_freevars
        }
        for name in self._types:
            diff = self.plan.members[name]
            if diff.old and diff.old.definition.kind == "class":
                find = self.finder.classes if name in needy else self.finder.classes_in_sight
                if classes := find(diff.old.definition):
                    self.history.dispatcher(name).classes[:] = map(ref, classes)

    def _open_stage(self) -> None:
        """Send every call, of old code and of new, to dispatchers that tell the threads apart."""
        namespace = self.history.namespace
        for name in self._types:
            self.history.dispatcher(name).stage = self.transaction.user_code.stage
        transaction = self.transaction
        for flag, name in self._old_flags.items():
            transaction.journal.protect_item(namespace, flag)
            namespace[flag] = self.history.dispatcher(name)
        for flag, name in self._new_flags.items():
            dispatcher = self.history.dispatcher(name)
            transaction.journal.on_rollback(namespace.__setitem__, flag, dispatcher)
            namespace[flag] = StagedFlag(dispatcher, transaction.user_code.stage)
        self._clear_caches()
        transaction.journal.on_rollback(self._clear_caches)
        for diff in self.plan.members.values():  # a statement may copy a docstring
            if diff.old and diff.new and diff.is_redocumented:
                for function in self.functions(diff):
                    if raw.same_data(function.__doc__, diff.old.docstring):
                        transaction.journal.set_attribute(function, "__doc__", diff.new.docstring)
        if self.relink:
            for descriptor, member in self._staged.items():
                self._link_early(self.plan.members[descriptor], member)

    def _link_early(self, diff: MemberDiff, member: Member) -> None:
        """Give functions their new code before the commit. Its flag sends other threads back."""
        assert member.staged
        executor = member.staged[1]
        if executor is None or diff.signature_edited or not derive.has_prologue(executor.code):
            return
        for function in self.functions(diff):
            old = function.__code__
            fits = (convention(old), old.co_freevars) == (
                executor.convention,
                executor.code.co_freevars,
            )
            if fits and derive.has_prologue(old) and not derive.is_forwarder(old):
                if not member.executors:
                    self.transaction.journal.set_attribute(member, "executors", [Executor(old)])
                self.transaction.journal.set_attribute(
                    function, "__code__", marked_like(executor.code, old)
                )

    def _unstage(self) -> None:
        for member in self._staged.values():
            member.staged = None
        for name in self._types:
            self.history.dispatcher(name).stage = None
        self.history.declined = set()
        recording.arm_new_flags()

    def prepare_commit(self) -> None:
        if not self.plan.members:
            return
        transaction, history, new = self.transaction, self.history, self.plan.new
        store = functools.partial(transaction.journal.at_commit, setattr)
        for descriptor, member in self._staged.items():
            assert member.staged
            executor = member.staged[1]
            if executor:
                store(member, "executors", member.with_executor(executor))
                store(member, "successor", None)
                self._relink(self.plan.members[descriptor])
            store(member, "deleted", executor is None)
            store(member, "staged", None)
        for name in self._types:
            store(history.dispatcher(name), "stage", None)
            transaction.journal.after_commit(history.dispatcher(name).next_version)
        flags: dict[str, Any] = {f: history.dispatcher(name) for f, name in self._old_flags.items()}
        transaction.journal.at_commit(
            history.namespace.update, flags | dict.fromkeys(self._new_flags)
        )
        store(history, "flags", self.build.flags)
        store(history.module, "current_flags", tuple(self.build.flags.values()))
        store(history, "descriptors", [each.descriptor for each in new.root.walk()])
        store(history, "declined", set())
        store(history, "reported", set())
        store(history, "kept_results", [])
        store(history, "analyses", {})
        store(history.module, "packed_source", self.packed_source)
        transaction.journal.after_commit(self._settle)

    def _settle(self) -> None:
        self._clear_caches()
        recording.arm_new_flags()
        self.history.remember(self.plan.new, self.packed_source)
        self.history.module.summary = summarise(self.plan.new.root.code)

    def _relink(self, diff: MemberDiff) -> None:
        assert diff.new
        new = diff.new.definition.code
        for function in self.functions(diff):
            old = function.__code__
            if function not in self.new_signatures:
                if convention(old) != convention(new):
                    continue
                unmoved = (old.co_firstlineno, old.co_flags) == (new.co_firstlineno, new.co_flags)
                if self.relink or not unmoved or not derive.has_prologue(old):
                    if code := self.code_for(function, diff):
                        self.transaction.journal.at_commit(setattr, function, "__code__", code)
            if diff.old and diff.is_redocumented:
                self._redocument(function, diff.old.docstring, diff.new.docstring)

    def _redocument(self, function: FunctionType, old: str | None, new: str | None) -> None:
        for holder in (function, *self.finder.wrappers[function]):
            if holder is function or (type(holder) is property and holder.fget is function):
                current = holder.__doc__
            elif "__wrapped__" in (attributes := raw.own_dict(holder)) or "__doc__" in attributes:
                current = attributes.get("__doc__", raw.MISSING)
                current = holder.__doc__ if type(holder) is FunctionType else current
            else:
                continue
            if raw.same_data(current, old):
                self.transaction.journal.at_commit(object.__setattr__, holder, "__doc__", new)

    def _clear_caches(self) -> None:
        for edit in self._edits.values():
            for holder in edit.wrappers:
                if type(holder) is _CACHE:
                    holder.cache_clear()

    def _missing_cells(self, diff: MemberDiff, old: CodeType) -> list[str]:
        assert diff.new
        have = {*old.co_freevars, *(["__class__"] if self.member(diff).classes else [])}
        return [name for name in diff.new.definition.code.co_freevars if name not in have]

    def closures_left_behind(self) -> list[Note]:
        """Name the closures that cannot follow.

        Asked before the commit, which changes who holds the old code.
        """
        notes = []
        for diff in self.plan.members.values():
            if not (diff.old and diff.old.node and self._is_affected(diff)):
                continue
            if diff.new:
                missing = self._missing_cells(diff, diff.old.definition.code)
                reason = f"they never captured `{missing[0]}`" if missing else ""
            else:
                reason = "" if self._raises_once_deleted(diff) else "the definition is gone"
            is_followed = self.key_of(diff) in self.transaction.report.followed_functions
            if reason and not is_followed and self._outlives_the_batch(diff):
                notes.append(
                    Code.OLD_CLOSURE.note(
                        diff.old.definition.code.co_qualname,
                        self.plan.new.filename,
                        diff.latest.line,
                        f"closures that were made before this edit keep their old code: {reason}",
                        MAKE_ANEW,
                    )
                )
        return notes

    def _outlives_the_batch(self, diff: MemberDiff) -> bool:
        """Tell whether a closure's old code will still be held.

        A top-level lambda mostly goes with the value that held it, which a rerun replaces.
        """
        member = self.member(diff)
        if not diff.latest.definition.is_local:
            return False
        staged = [member.staged[1].code] if member.staged and member.staged[1] else []
        if not member.users(but=staged):
            return False
        replaced = self.transaction.edits.merged  # the journal still holds them
        return any(id(function) not in replaced for function in self.all_functions(diff))
