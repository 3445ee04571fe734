"""Recovers the registering calls that were made before rewire had adopted their modules.

For each top-level statement that looks like one, a trial computes the arguments. The call is then
made on an empty draft, to see which live items are its own. Calls in functions are not recovered.
"""

from __future__ import annotations

import ast
from collections.abc import Hashable, Iterator
from types import FunctionType
from typing import TYPE_CHECKING, Any

from rewire._apply.derived.trial import Place, run_trial
from rewire._bytecode import shapes
from rewire._bytecode.definitions import MODULE
from rewire._diff.names import path_of
from rewire._diff.source import FunctionNode, first_line
from rewire._diff.steps import Step, steps_of
from rewire._extension.registries.registrations import Registration, Registrations, registrations_of
from rewire._loading import summary
from rewire._model import parts, raw
from rewire._model.notes import Code
from rewire._runtime import fragments
from rewire._runtime.history import Build
from rewire._runtime.switching import history_of

if TYPE_CHECKING:
    from rewire._extension.edit import Edit
    from rewire._extension.registries.recorder import Recorder
    from rewire._extension.registries.registry import Item
    from rewire._loading.registry import LoadedModule


Arguments = tuple[tuple[Any, ...], dict[str, Any]]
_RESULT = "<arguments>"


class _Intercepted(Exception):
    """Ends a method at its registering call, and carries the owner and the call."""


def recover(recorder: Recorder, edit: Edit, modules: list[LoadedModule]) -> None:
    """Give the owners that are older than rewire their calls, as far as the sources tell."""
    kinds = tuple(recorder.registries)
    for value in edit._transaction.heap.objects():
        if any(raw.is_a(value, kind) for kind in kinds):
            recorder.registrations_of(value)
    for module in modules:
        names = {name for name, v in list(module.namespace.items()) if _leads_to_an_owner(v)}
        if names and summary.mentions_any(module.summary, names):
            _recover_module(recorder, module)


def _leads_to_an_owner(value: object) -> bool:
    inner = list(raw.own_dict(value).values()) if raw.is_module(value) else [value]
    return any(map(registrations_of, inner))


def _recover_module(recorder: Recorder, module: LoadedModule) -> None:
    history = history_of(module)
    outline = history.outline
    history.record.catch_up(outline)
    place, runs = Place(Build(history, outline, history.flags)), history.record.bodies[MODULE]
    for step in steps_of(outline, outline.tree.body):
        if not ((run := runs.get(step.index)) and run.is_finished):
            continue
        line = first_line(step.node)
        for known in _constructed_by(step, module.namespace):
            known.site = known.site or recorder.call_sites.of_statement(module, line)
        for known, name, arguments, decorated in _calls_on_owners(recorder, step, module.namespace):
            given = _evaluated(place, arguments, step.node) if arguments else None
            if (given or not arguments) and (
                found := _first_call(recorder, known, name, given, decorated)
            ):
                found[1].site = recorder.call_sites.of_statement(module, line)
                _claim_items(*found)


def _evaluated(place: Place, call: ast.Call, statement: ast.stmt) -> Arguments | None:
    keys = [ast.Constant(each.arg) if each.arg else None for each in call.keywords]
    keywords = ast.Dict(list(keys), [each.value for each in call.keywords])
    pair = ast.Tuple([ast.Tuple(call.args, ast.Load()), keywords], ast.Load())
    assignment = fragments.placed_at(ast.Assign([ast.Name(_RESULT, ast.Store())], pair), statement)
    trial = run_trial(place, [assignment], [])
    return trial.values[_RESULT] if trial.succeeded else None


def _first_call(
    recorder: Recorder, known: Registrations, name: str, given: Arguments | None, decorated: object
) -> tuple[Registrations, Registration] | None:
    """Use a method on a draft of its owner, up to the registering call that it leads to."""
    draft = known.registry.draft(known.owner, [])
    drafted = {id(draft): known}
    for key, value in list(vars(draft).items()):
        if any(value is part for part in known.registry.parts(known.owner)):
            inner = recorder.registrations_of(value)
            vars(draft)[key] = inner.registry.draft(value, [])
            drafted[id(vars(draft)[key])] = inner
    recorder.intercept = _intercept
    try:
        method = getattr(draft, name)
        result = method(*given[0], **given[1]) if given else method
        if decorated is not raw.MISSING:
            result(decorated)
    except _Intercepted as intercepted:
        owner, call = intercepted.args
        return drafted.get(id(owner)) or recorder.registrations_of(owner), call
    except Exception:  # it depends on earlier items, and so stays unknown
        return None
    finally:
        recorder.intercept = None
    return None


def _intercept(owner: object, call: Registration) -> None:
    raise _Intercepted(owner, call)


def _constructed_by(step: Step, namespace: dict[str, Any]) -> list[Registrations]:
    """Return the owner that a statement has made by calling its class, with its parts."""
    node = step.node
    if isinstance(node, ast.Assign | ast.AnnAssign) and isinstance(node.value, ast.Call):
        for known in filter(None, (registrations_of(namespace.get(n)) for n in step.binds)):
            path = path_of(node.value.func)
            if path and raw.resolve(namespace.get(path[0]), path[1:]) is type(known.owner):
                return [
                    known,
                    *filter(None, map(registrations_of, known.registry.parts(known.owner))),
                ]
    return []


def _calls_on_owners(
    recorder: Recorder, step: Step, namespace: dict[str, Any]
) -> Iterator[tuple[Registrations, str, ast.Call | None, object]]:
    """Yield a statement's call of a registering method, or each use of an owner as a decorator.

    Each comes as the owner, the method's name, the call with its arguments, and what it decorates.
    """
    node = step.node
    uses: list[ast.expr] = []
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        uses = [node.value]
    elif isinstance(node, FunctionNode) and node.name in namespace:
        uses = node.decorator_list[::-1]
    for each in uses:
        call = each if isinstance(each, ast.Call) else None
        path = path_of(call.func if call else each) or ("",)
        known = registrations_of(raw.resolve(namespace.get(path[0]), path[1:-1]))
        if not (known and path[1:] and type(name := path[-1]) is str):
            continue
        if not isinstance(node, FunctionNode):
            if recorder.is_registering_method(known.owner, name):
                yield known, name, call, raw.MISSING
        elif _is_the_librarys(recorder, known, name) and _has_unclaimed_items(known):
            yield known, name, call, namespace[node.name]


def _is_the_librarys(recorder: Recorder, known: Registrations, name: str) -> bool:
    """Rule out the methods of subclasses, which may have effects that no draft contains."""
    method = raw.class_attribute(type(known.owner), name)
    return any(raw.class_attribute(cls, name) is method for cls in recorder.registries)


def _has_unclaimed_items(known: Registrations) -> bool:
    inner = filter(None, map(registrations_of, known.registry.parts(known.owner)))
    return any(map(unclaimed_items, (known, *inner)))


def _claim_items(known: Registrations, call: Registration) -> None:
    """Record a call if the owner has items like all of those that it would add."""
    try:
        draft = known.registry.draft(known.owner, [])
        Registrations(draft, known.registry).is_busy = True
        known.perform(call, draft)
    except Exception:  # it depends on earlier items, and so stays unknown
        return
    free, found = unclaimed_items(known), []
    for table, made in call.items:
        marks = _marks(made).items()
        alike = (
            n
            for n, (place, live) in enumerate(free)
            if place == table
            and (live is made or (type(live) is type(made) and marks <= _marks(live).items()))
        )
        if (index := next(alike, None)) is None:
            return
        found.append(free.pop(index))
    if found:
        call.items = found
        known.calls.append(call)


def unclaimed_items(known: Registrations) -> list[Item]:
    claimed = {(table, id(value)) for call in known.calls for table, value in call.items}
    tables = known.registry.tables(known.owner).items()
    return [(t, value) for t, values in tables for value in values if (t, id(value)) not in claimed]


def _marks(item: object) -> dict[str, Hashable]:
    """Return the fields by which an item is told from others: texts, and the program's objects."""
    return {
        name: value if type(value) is str else id(value)
        for name, value in parts.fields(item).items()
        if type(value) is str
        or raw.is_a(value, type)
        or _is_watched(value)
        or registrations_of(value)
    }


def _is_watched(value: object) -> bool:
    return type(value) is FunctionType and shapes.label(value.__code__) is not None


def name_what_cannot_follow(
    edit: Edit, owners: list[Registrations], rebuilt: list[Registrations]
) -> None:
    """Name the items without a known call that a batch outdates, or that copy a rebuilt owner."""
    sources = {id(known.owner) for known in rebuilt}
    for known in rebuilt:
        for call in known.calls:
            sources.update(id(each) for each in call.arguments if _is_watched(each))
    for known in owners:
        is_copy = known.registry.copies_children and known not in rebuilt
        for table, item in unclaimed_items(known):
            copied = is_copy and not sources.isdisjoint({id(item), *_marks(item).values()})
            if copied or known.registry.is_outdated(edit, [], [(table, item)]):
                reason = (
                    "stale: a function had set it up before rewire came, so it cannot be redone"
                )
                file = next(iter(edit.modules)).namespace.get("__file__", "")
                name = raw.qualified_name(type(known.owner))
                edit._transaction.report.note(Code.STALE_RESULT.note(name, file, 0, reason))
                break
