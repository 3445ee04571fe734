"""Building new tables on the side, in the order that a fresh start would give them."""

from __future__ import annotations

import copy
import linecache
from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any
from weakref import ref

from rewire._integrations.interface import Edit
from rewire._integrations.statements import blaming, renewed_objects
from rewire._integrations.web.ledger import Entry, Ledger, ledger_of
from rewire._integrations.web.review import Review
from rewire._integrations.web.routes import Routes
from rewire._model.events import Statement

if TYPE_CHECKING:
    from rewire._integrations.web.ledger import Item, Table


class Rebuild:
    def __init__(self, routes: Routes, edit: Edit) -> None:
        self._routes = routes
        self._edit = edit
        self._review = Review(routes, edit)
        self._renewed = renewed_objects(edit)
        self._successors: dict[Ledger, Ledger] = {}
        self._by_owner: dict[int, Ledger] = {}
        self._drafts: dict[Ledger, Any] = {}  # None where nothing changes

    def run(self) -> None:
        for prepare in self._routes.preparations:
            self._renewed |= prepare(self._edit)
        self._review.run()
        for name in filter(self._review.imports, list(self._routes.held)):
            self._edit.on_commit(self._routes.held.pop, name)
            for ledger, entry in self._routes.held[name]:
                self._routes.waiting.setdefault(ledger, []).append(entry)
        ledgers = sorted(self._routes.ledgers, key=lambda ledger: ledger.serial)
        self._by_owner = {id(owner): each for each in ledgers for owner in _all_owners(each)}
        self._find_successors(ledgers)
        for old, new in self._successors.items():
            new.kind.inherit(old.owner, new.owner)
            self._renewed |= {id(owner): new.owner for owner in _all_owners(old)}
        for ledger in ledgers:
            if ledger not in self._successors:
                self._draft_of(ledger)
        for old, new in self._successors.items():
            # The server holds the old object. From now on both are the same in all but identity.
            for owner in _all_owners(old):
                self._edit.store(owner, "__dict__", vars(new.owner))
                new.predecessors.append(ref(owner))
            self._edit.on_commit(self._routes.ledgers.discard, old)

    def _find_successors(self, ledgers: list[Ledger]) -> None:
        """Pair what a top-level statement had constructed with what it has constructed now."""
        made: dict[object, tuple[list[Ledger], list[Ledger]]] = defaultdict(lambda: ([], []))
        for ledger in ledgers:
            is_new = ledger.serial > self._routes.batch_start
            if ledger.site and is_new != self._review.is_void(ledger.site):
                top = ledger.site.chain()[-1]
                made[top.run, top.line, ledger.kind][is_new].append(ledger)
        for olds, news in made.values():
            if len(olds) == len(news):
                self._successors.update(zip(olds, news, strict=True))
        for old, new in list(self._successors.items()):
            for parts in zip(old.kind.parts(old.owner), new.kind.parts(new.owner), strict=False):
                old_part, new_part = map(ledger_of, parts)
                if old_part and new_part and old_part is not new_part:
                    self._successors[old_part] = new_part

    def _draft_of(self, ledger: Ledger) -> Any:
        if ledger not in self._drafts:
            self._drafts[ledger] = None
            self._drafts[ledger] = self._rebuild(ledger)
        return self._drafts[ledger]

    def _rebuild(self, ledger: Ledger) -> Any:
        kind, owner, waiting = ledger.kind, ledger.owner, self._routes.waiting
        unmade = list(waiting.get(ledger, ()))
        for old, new in self._successors.items():
            if new is ledger:
                unmade += [*old.entries, *waiting.get(old, ())]
        entries = [e for e in ledger.entries + unmade if not self._review.is_void(e.site)]
        entries.sort(key=Entry.position)
        to_make = {*unmade, *kind.outdated(self._edit, entries)}
        to_make.update(entry for entry in entries if self._has_new_arguments(ledger, entry))
        if entries == ledger.entries and not to_make:
            return None
        layout = _Layout(ledger)
        draft = kind.draft(owner, layout.items([e for e in entries if e not in to_make]))
        remade = {entry: self._make(ledger, entry, draft) for entry in entries if entry in to_make}
        kind.fill(draft, layout.items(entries, remade))
        with self._blaming(next(reversed(remade), None)):
            kind.install(self._edit, owner, draft)
        entries = [remade.get(entry, entry) for entry in entries]
        self._edit.store(ledger, "entries", entries)
        self._edit.on_commit(layout.forget_all_but, entries)
        self._edit.store(draft, "__dict__", vars(owner))  # a callback may have kept it
        return draft

    def _has_new_arguments(self, ledger: Ledger, entry: Entry) -> bool:
        arguments = list(map(id, entry.arguments))
        if not self._renewed.keys().isdisjoint(arguments):
            return True
        children = self._by_owner.keys() & arguments if ledger.kind.copies_children else ()
        return any(self._draft_of(self._by_owner[child]) is not None for child in children)

    def _make(self, ledger: Ledger, entry: Entry, draft: Any) -> Entry:
        made = copy.copy(entry)
        made.items = []
        args = tuple(self._renewed.get(id(value), value) for value in entry.args)
        kwargs = {key: self._renewed.get(id(value), value) for key, value in entry.kwargs.items()}
        made.args = tuple(self._as_drafted(ledger, value) for value in args)
        made.kwargs = {key: self._as_drafted(ledger, value) for key, value in kwargs.items()}
        with self._blaming(entry):
            ledger.perform(made, draft)
        made.args, made.kwargs = args, kwargs
        return made

    def _as_drafted(self, ledger: Ledger, value: Any) -> Any:
        child = ledger_of(value) if ledger.kind.copies_children else None
        draft = self._draft_of(child) if child else None
        return draft if child and draft is not None and child.kind.is_served else value

    def _blaming(self, entry: Entry | None) -> AbstractContextManager[None]:
        module = entry and entry.site and entry.site.run.module()
        if not (entry and entry.site and module):
            return nullcontext()
        text = linecache.getline(module.filename, entry.site.line).strip()
        return blaming(self._edit, Statement(module.filename, entry.site.line, text))


class _Layout:
    """An owner's tables as they are, with what the program has put in or taken out by hand."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._claims = {_key(item): entry for entry in ledger.entries for item in entry.items}
        self._present = set(ledger.covered)
        self._first = [item for key, item in ledger.covered.items() if key not in self._claims]
        self._before: dict[Entry, list[Item]] = defaultdict(list)
        self._last: list[Item] = []
        for table, values in ledger.kind.tables(ledger.owner).items():
            self._read(table, list(values))

    def _read(self, table: Table, values: list[Any]) -> None:
        unclaimed, is_start = self._first, True
        for value in values:
            self._present.add((table, id(value)))
            if entry := self._claims.get((table, id(value))):
                self._before[entry] += [] if is_start else unclaimed
                unclaimed, is_start = [], False
            else:
                unclaimed.append((table, value))
        self._last += [] if is_start else unclaimed

    def items(self, entries: list[Entry], remade: dict[Entry, Entry] | None = None) -> list[Item]:
        # What stood before an entry that is gone stays before the next one.
        rank = sorted(self._before.keys() - set(entries), key=Entry.position)
        items = list(self._first)
        for entry in entries:
            while rank and rank[0].position() < entry.position():
                items += self._before[rank.pop(0)]
            items += self._before.get(entry, ())
            if remade and entry in remade:
                items += remade[entry].items
            else:
                items += [item for item in entry.items if _key(item) in self._present]
        return items + [item for entry in rank for item in self._before[entry]] + self._last

    def forget_all_but(self, entries: list[Entry]) -> None:
        standing = {_key(item) for entry in entries for item in entry.items}
        for key in self._claims.keys() - standing:
            self._ledger.covered.pop(key, None)


def _key(item: Item) -> tuple[Table, int]:
    return item[0], id(item[1])


def _all_owners(ledger: Ledger) -> list[Any]:
    return [ledger.owner, *(owner for held in ledger.predecessors if (owner := held()) is not None)]
