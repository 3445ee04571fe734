"""Working out what a batch must keep for the old calls that are under way."""

import ast
from collections import defaultdict
from collections.abc import Iterator
from importlib.util import decode_source
from types import CodeType, FunctionType
from weakref import ref

from rewire._apply.classes.fields.late import is_slot
from rewire._apply.functions.swap import CodeSwap
from rewire._apply.journal.transaction import Transaction
from rewire._bytecode import shapes
from rewire._bytecode.definitions import MODULE, names_used
from rewire._diff.members import MemberDiff
from rewire._diff.names import mangled, uses_of
from rewire._diff.source import FunctionNode, Loop, Outline
from rewire._diff.steps import steps_of
from rewire._model import raw
from rewire._model.notes import Code, listed
from rewire._runtime import frames, outlook, plain_calls
from rewire._runtime.calls import RunningCode
from rewire._runtime.members import Member
from rewire._runtime.old_calls import KeptName, KeptSignature, OldCallPeriod

_SHORT_CALL = 0.03


class OldCallers:
    """Keeps removed names and old signatures for the calls that are still in old code."""

    def __init__(self, transaction: Transaction, swaps: list[CodeSwap]) -> None:
        """Note the members that classes will lose. No statement may have run yet."""
        self._transaction = transaction
        self._swaps = swaps
        self._period = OldCallPeriod()
        self._class_members = [kept for swap in swaps for kept in _lost_by_classes(swap)]
        self._spared: list[str] = []

    def prepare_commit(self, swaps: list[CodeSwap]) -> None:
        """Add the stores that keep things. They come last, since they take others back."""
        transaction, period = self._transaction, self._period
        lost = [*self._class_members, *(kept for swap in swaps for kept in _lost_by_module(swap))]
        pending = {
            f: signature_change
            for f, signature_change in transaction.signatures.items()
            if _breaks_calls(signature_change.old, f, signature_change.code)
        }
        at_stake = {kept.name for kept in lost} | {name for f in pending for name in _called_as(f)}
        used = set()
        if not at_stake:
            return
        for swap in self._swaps:
            for diff, names in _edited_callers(swap):
                if not at_stake.isdisjoint(names):
                    used |= names
                    self._add_caller(swap, diff)
        for frame, plain in plain_calls.running():  # they can never follow
            if not at_stake.isdisjoint(names := self._names_in_outdated_code(plain, at_stake)):
                used |= names
                period.plain_callers.add(id(frame.f_code))
        stores = []
        for kept in lost:
            if kept.name in used and not _stays_taken(kept):
                period.kept.append(kept)
                stores += kept.grant()
                transaction.values.spare(kept.holder, kept.name)
                self._spared.append(kept.name)
        for function, signature_change in pending.items():
            if not used.isdisjoint(_called_as(function)):
                period.kept.append(
                    signature := KeptSignature(period, function, signature_change.old)
                )
                stores += signature.grant(signature_change.code)
                self._spared.append(signature_change.code.co_name)
        for store in stores:
            transaction.journal.at_commit(*store)

    def review(self) -> None:
        if not (self._period.kept and self._period.begin(_SHORT_CALL)):
            return
        for frame in self._period.old_calls():
            code = frame.f_code
            reason = f"this call is in old code, and can still use {listed(self._spared)} as before"
            advice = "nothing to do: that ends with the call, or with this pass of its loop"
            kind = Code.SPARED_CALL
            if id(code) in self._period.plain_callers:
                reason = f"this call is older than rewire, and keeps the old {listed(self._spared)}"
                kind, advice = Code.OLD_CALL, "if it never ends, restart the program"
            place = code.co_filename, code.co_firstlineno
            self._transaction.report.note(kind.note(code.co_qualname, *place, reason, advice))

    def _names_in_outdated_code(self, plain: plain_calls.PlainCode, at_stake: set[str]) -> set[str]:
        """Return the names in what a plain call has yet to run, if any save has edited that."""
        module = plain.module()
        if not (module and module.adoption) or at_stake.isdisjoint(names := names_used(plain.code)):
            return set()
        saved = (swap.plan.new.text for swap in self._swaps if swap.history.module is module)
        text = next(saved, None) or decode_source(module.source)
        adopted = Outline(module.adoption.source, module.filename)
        if plain.descriptor != MODULE:
            node = adopted.node_of(adopted.by_descriptor[plain.descriptor])
            return names if node and adopted.text_of(node) not in text else set()
        ahead = adopted.tree.body[module.adoption.running_index() :]
        outdated = (node for node in ahead if adopted.text_of(node) not in text)
        paths = uses_of(*(node for node in outdated if not isinstance(node, FunctionNode))).reads
        return {part for path in paths for part in path if type(part) is str}

    def _add_caller(self, swap: CodeSwap, diff: MemberDiff) -> None:
        owner = diff.latest.definition.type.descriptor
        for flag, version in swap.history.versions.items():
            if version.type == owner:
                self._period.callers[flag, diff.descriptor] = flag != swap.build.flags.get(owner)
        assert diff.old
        if diff.old.definition.code.co_flags & shapes.SUSPENDS:
            if swap.member(diff).users() > len(swap.functions(diff)):
                self._period.suspended += _suspended(self._transaction, diff)


def _stays_taken(kept: KeptName) -> bool:
    """Tell whether a removed name is in use for something else.

    A slot outlives its field, and a class edit may have put something else under the name.
    """
    current = raw.class_dict(kept.holder) if raw.is_a(kept.holder, type) else {}
    return is_slot(kept.value) or current.get(kept.name, kept.value) is not kept.value


def _edited_callers(swap: CodeSwap) -> Iterator[tuple[MemberDiff, set[str]]]:
    """Yield each edited function or running loop with the names that its old code uses."""
    for diff in swap.plan.members.values():
        if diff.old and diff.old.definition.kind == "function" and (diff.edited or not diff.new):
            yield diff, names_used(diff.old.definition.code)
    for frame in outlook.frames_of(swap.history):
        if frame.f_code.co_name == MODULE:
            running = RunningCode(swap.history, frame.f_code)
            node, statements = running.statement_of(frame), running.statements
            if node and (isinstance(node, Loop) or statements.loops_around(node)):
                top = statements.levels(node)[0].node
                if statements.source.text_of(top) not in swap.plan.new.text:
                    names = {getattr(n, "id", "") or getattr(n, "attr", "") for n in ast.walk(top)}
                    yield swap.plan.members[MODULE], names


def _suspended(transaction: Transaction, diff: MemberDiff) -> list[ref[object]]:
    """Search the heap for a function's generators and coroutines, which nothing else leads to."""
    name = diff.latest.definition.code.co_qualname
    return [
        ref(value)
        for value in transaction.heap.objects()
        if (code := frames.code_of(value)) and code.co_qualname == name
    ]


def _called_as(function: FunctionType) -> set[str]:
    *outer, name = function.__code__.co_qualname.split(".")
    if outer and name in ("__init__", "__new__"):
        return {name, outer[-1]}
    return {name, mangled(name, outer[-1] if outer else None)}


def _breaks_calls(old: FunctionType, function: FunctionType, new: CodeType) -> bool:
    """Tell whether a call that fitted the old signature may not fit the new one."""
    before = old.__code__
    if (before.co_flags ^ new.co_flags) & shapes.SUSPENDS:
        return True
    positional = before.co_varnames[: before.co_argcount]
    required = new.co_argcount - len(function.__defaults__ or ())
    keywords = new.co_varnames[new.co_argcount : new.co_argcount + new.co_kwonlyargcount]
    optional = {*(function.__kwdefaults__ or ())}
    old_names = shapes.parameter_names(before)
    return (
        new.co_varnames[: new.co_argcount][: len(positional)] != positional
        or required > before.co_argcount - len(old.__defaults__ or ())
        or not set(old_names) <= set(shapes.parameter_names(new))
        or any(name not in optional and name not in old_names for name in keywords)
    )


def _deleted_members(swap: CodeSwap) -> dict[str, list[Member]]:
    """Return the functions that the batch deletes, by qualified name."""
    deleted = defaultdict(list)
    for diff in swap.plan.members.values():
        if not diff.new and diff.latest.definition.kind == "function":
            deleted[diff.latest.definition.code.co_qualname].append(swap.member(diff))
    return deleted


def _lost_by_module(swap: CodeSwap) -> Iterator[KeptName]:
    namespace, values = swap.history.namespace, swap.transaction.values
    deleted = _deleted_members(swap)
    for name in values.remembered(namespace):
        if values.is_removed(namespace, name) and name in namespace:
            yield KeptName(namespace, name, namespace[name], deleted[name])


def _lost_by_classes(swap: CodeSwap) -> Iterator[KeptName]:
    deleted = _deleted_members(swap)
    for diff in swap.plan.members.values():
        if not (diff.old and diff.new and diff.old.text != diff.new.text):
            continue
        old, new = diff.old.node, diff.new.node
        if isinstance(old, ast.ClassDef) and isinstance(new, ast.ClassDef):
            sides = steps_of(swap.plan.old, old.body), steps_of(swap.plan.new, new.body)
            before, after = ({name for step in steps for name in step.binds} for steps in sides)
            for name in sorted(before - after):
                stored = mangled(name, old.name)
                members = deleted[f"{diff.old.definition.code.co_qualname}.{name}"]
                for cls in swap.finder.classes_in_sight(diff.old.definition):
                    inherited = any(stored in raw.class_dict(base) for base in raw.mro(cls)[1:])
                    if stored in raw.class_dict(cls) and not inherited:
                        yield KeptName(cls, stored, raw.class_dict(cls)[stored], members)
