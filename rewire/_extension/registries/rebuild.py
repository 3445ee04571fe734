"""Builds new tables on the side, in the order that a fresh start would give them."""

from __future__ import annotations

import copy
import linecache
from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any
from weakref import ref

from rewire._extension.edit import Edit
from rewire._extension.module_steps import renewed_objects
from rewire._extension.registries.past_calls import name_what_cannot_follow
from rewire._extension.registries.recorder import Recorder
from rewire._extension.registries.registrations import Registration, Registrations, registrations_of
from rewire._extension.registries.site_update import SiteUpdate
from rewire._model.events import Statement

if TYPE_CHECKING:
    from rewire._extension.registries.registry import Item, Table


class Rebuild:
    """Brings the tables of all owners up to date, at the end of one batch."""

    def __init__(self, recorder: Recorder, edit: Edit) -> None:
        self._recorder = recorder
        self._edit = edit
        self._sites = SiteUpdate(recorder, edit)
        self._renewed = renewed_objects(edit)
        self._successors: dict[Registrations, Registrations] = {}
        self._by_owner: dict[int, Registrations] = {}
        self._drafts: dict[Registrations, Any] = {}  # None where nothing changes

    def run(self) -> None:
        for registry in self._recorder.registries.values():
            registry.prepare(self._edit)
        # A call may have copied a list's items, or have taken a function's name.
        renamed = self._edit.changed_in("name")
        wrappers = [each for function in renamed for each in self._edit.wrappers(function)]
        changed_in_place = (*self._edit._refilled_lists, *renamed, *wrappers)
        self._renewed |= {id(each): each for each in changed_in_place}
        self._sites.run()
        for name in filter(self._sites.imports, list(self._recorder.held)):
            self._edit.on_commit(self._recorder.held.pop, name)
            for known, call in self._recorder.held[name]:
                self._recorder.waiting.setdefault(known, []).append(call)
        everything = sorted(self._recorder.all, key=lambda known: known.serial)
        self._by_owner = {id(owner): each for each in everything for owner in _all_owners(each)}
        self._find_successors(everything)
        for old, new in self._successors.items():
            new.registry.inherit(old.owner, new.owner)
            self._renewed |= {id(owner): new.owner for owner in _all_owners(old)}
        for known in everything:
            if known not in self._successors:
                self._draft_of(known)
        if older := [k for k in everything if k.serial < 0 and k not in self._successors]:
            rebuilt = [known for known, draft in self._drafts.items() if draft is not None]
            name_what_cannot_follow(self._edit, older, rebuilt)
        for old, new in self._successors.items():
            # The server holds the old object. From now on both are the same in all but identity.
            for owner in _all_owners(old):
                self._edit.store(owner, "__dict__", vars(new.owner))
                new.predecessors.append(ref(owner))
            self._edit.on_commit(self._recorder.all.discard, old)

    def _find_successors(self, everything: list[Registrations]) -> None:
        """Pair what a top-level statement had constructed with what it has constructed now."""
        made: dict[object, tuple[list[Registrations], list[Registrations]]] = defaultdict(
            lambda: ([], [])
        )
        for known in everything:
            is_new = known.serial > self._recorder.batch_start
            if known.site and is_new != self._sites.is_void(known.site):
                top = known.site.chain()[-1]
                made[top.run, top.line, known.registry][is_new].append(known)
        for olds, news in made.values():
            if len(olds) == len(news):
                self._successors.update(zip(olds, news, strict=True))
        for old, new in list(self._successors.items()):
            for parts in zip(
                old.registry.parts(old.owner), new.registry.parts(new.owner), strict=False
            ):
                old_part, new_part = map(registrations_of, parts)
                if old_part and new_part and old_part is not new_part:
                    self._successors[old_part] = new_part

    def _draft_of(self, known: Registrations) -> Any:
        if known not in self._drafts:
            self._drafts[known] = None
            self._drafts[known] = self._rebuild(known)
        return self._drafts[known]

    def _rebuild(self, known: Registrations) -> Any:
        registry, owner, waiting = known.registry, known.owner, self._recorder.waiting
        unmade = list(waiting.get(known, ()))
        for old, new in self._successors.items():
            if new is known:
                unmade += [*old.calls, *waiting.get(old, ())]
        calls = [e for e in known.calls + unmade if not self._sites.is_void(e.site)]
        calls.sort(key=Registration.position)
        outdated = (e for e in calls if registry.is_outdated(self._edit, e.arguments, e.items))
        to_make = {*unmade, *outdated}
        to_make.update(call for call in calls if self._has_new_arguments(known, call))
        if calls == known.calls and not to_make:
            return None
        layout = _Layout(known)
        draft = registry.draft(owner, layout.items([e for e in calls if e not in to_make]))
        Registrations(draft, registry).is_busy = True  # calls on the draft are not recorded
        remade = {call: self._make(known, call, draft) for call in calls if call in to_make}
        registry.fill(draft, layout.items(calls, remade))
        with self._errors_blamed_on(next(reversed(remade), None)):
            registry.install(self._edit, owner, draft)
        calls = [remade.get(call, call) for call in calls]
        self._edit.store(known, "calls", calls)
        self._edit.on_commit(layout.forget_all_but, calls)
        self._edit.store(draft, "__dict__", vars(owner))  # a callback may have kept it
        return draft

    def _has_new_arguments(self, known: Registrations, call: Registration) -> bool:
        arguments = list(map(id, call.arguments))
        if not self._renewed.keys().isdisjoint(arguments):
            return True
        children = self._by_owner.keys() & arguments if known.registry.copies_children else ()
        return any(self._draft_of(self._by_owner[child]) is not None for child in children)

    def _make(self, known: Registrations, call: Registration, draft: Any) -> Registration:
        made = copy.copy(call)
        made.items = []
        args = tuple(self._renewed.get(id(value), value) for value in call.args)
        kwargs = {key: self._renewed.get(id(value), value) for key, value in call.kwargs.items()}
        made.args = tuple(self._as_drafted(known, value) for value in args)
        made.kwargs = {key: self._as_drafted(known, value) for key, value in kwargs.items()}
        with self._errors_blamed_on(call):
            known.perform(made, draft)
        made.args, made.kwargs = args, kwargs
        return made

    def _as_drafted(self, known: Registrations, value: Any) -> Any:
        child = registrations_of(value) if known.registry.copies_children else None
        draft = self._draft_of(child) if child else None
        return draft if child and draft is not None and child.registry.installs_at_commit else value

    def _errors_blamed_on(self, call: Registration | None) -> AbstractContextManager[None]:
        module = call and call.site and call.site.run.module()
        if not (call and call.site and module):
            return nullcontext()
        text = linecache.getline(module.filename, call.site.line).strip()
        place = Statement(module.filename, call.site.line, text)
        return self._edit._transaction.user_code.running(place, has_effects=False)


class _Layout:
    """Orders an owner's items, keeping what the program has put in or taken out by hand."""

    def __init__(self, known: Registrations) -> None:
        self._known = known
        self._claims = {_key(item): call for call in known.calls for item in call.items}
        self._present = set(known.covered)
        self._first = [item for key, item in known.covered.items() if key not in self._claims]
        self._before: dict[Registration, list[Item]] = defaultdict(list)
        self._last: list[Item] = []
        for table, values in known.registry.tables(known.owner).items():
            self._read(table, list(values))

    def _read(self, table: Table, values: list[Any]) -> None:
        unclaimed, is_start = self._first, True
        for value in values:
            self._present.add((table, id(value)))
            if call := self._claims.get((table, id(value))):
                self._before[call] += [] if is_start else unclaimed
                unclaimed, is_start = [], False
            else:
                unclaimed.append((table, value))
        self._last += [] if is_start else unclaimed

    def items(
        self, calls: list[Registration], remade: dict[Registration, Registration] | None = None
    ) -> list[Item]:
        # What stood before a call that is gone stays before the next one.
        rank = sorted(self._before.keys() - set(calls), key=Registration.position)
        items = list(self._first)
        for call in calls:
            while rank and rank[0].position() < call.position():
                items += self._before[rank.pop(0)]
            items += self._before.get(call, ())
            if remade and call in remade:
                items += remade[call].items
            else:
                items += [item for item in call.items if _key(item) in self._present]
        return items + [item for call in rank for item in self._before[call]] + self._last

    def forget_all_but(self, calls: list[Registration]) -> None:
        standing = {_key(item) for call in calls for item in call.items}
        for key in self._claims.keys() - standing:
            self._known.covered.pop(key, None)


def _key(item: Item) -> tuple[Table, int]:
    return item[0], id(item[1])


def _all_owners(known: Registrations) -> list[Any]:
    return [known.owner, *(owner for held in known.predecessors if (owner := held()) is not None)]
