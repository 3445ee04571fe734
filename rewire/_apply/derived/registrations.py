"""Merges what two runs of a statement stored into old objects, such as registries."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from rewire._apply.derived.merge import KEEP, Merge
from rewire._apply.derived.trial import refers_to
from rewire._apply.journal.journal import Journal
from rewire._apply.journal.writes import Write, contents
from rewire._model import parts, raw

ENTRY = "its registration"
"""Starts the path of each conflict in an entry."""


@dataclass
class Registrations:
    """Plans the stores that turn the entries of a base into those of a new run."""

    merge: Merge
    owners: Sequence[object]
    """What the statement had made. Its entries lead to one of these."""
    takes_only_owners: bool = False
    """Whether other entries, which are only like the base's, are to stay."""
    leaves_something: bool = False
    """Whether the base has stored over a value that is not known."""
    places: list[tuple[Any, int]] = field(default_factory=list)
    """Each container that loses an entry, with the position of that."""

    def follow(self, base: Sequence[Write], new: Sequence[Write]) -> None:
        before, after = ({id(each.holder): each for each in writes} for writes in (base, new))
        for key, write in (before | after).items():
            old, latest = before.get(key), after.get(key)
            if write.is_mapping:
                self._mapping(write, old.stored() if old else {}, latest.stored() if latest else {})
            else:
                self._items(
                    write.holder, old.added() if old else [], latest.added() if latest else []
                )

    def _mapping(self, write: Write, base: dict[Any, Any], new: dict[Any, Any]) -> None:
        merge, holder = self.merge, write.holder
        flat = contents(holder)
        before, after, held = (
            {merge.key_of(key): (key, value) for key, value in pairs}
            for pairs in (base.items(), new.items(), zip(flat[::2], flat[1::2], strict=True))
        )
        for key in before | after:
            old, latest, live = (
                each.get(key, (None, raw.MISSING)) for each in (before, after, held)
            )
            if key not in before:
                merge.set_item(holder, *latest)
            elif key not in held or (raw.is_plain(old[1]) and write.is_attributes):
                if type(latest[1]) is int and key in held:  # a counter has to go on from there
                    merge.at_any_change(holder, *latest)
            elif key in after:
                if not self._is_entry(old[1], live[1]) and merge.likeness.are_alike(
                    old[1], latest[1]
                ):
                    continue
                if (value := merge.value(old[1], latest[1], live[1], ENTRY)) is not KEEP:
                    merge.set_item(holder, live[0], value)
            elif write.is_attributes and not raw.is_a(holder, type):
                self.leaves_something |= self._is_entry(old[1], live[1])
            elif self._is_entry(old[1], live[1]) or any(live[0] is each for each in self.owners):
                merge.set_item(holder, live[0], raw.MISSING)
                self.places.append((holder, list(held).index(key)))
        lost = [at for container, at in self.places if container is holder]
        if lost and raw.is_a(holder, dict) and not after.keys() <= before.keys():
            merge.afterwards(move_last_entries, holder, len(held) - len(lost), lost[0])

    def _items(self, holder: Any, base: list[Any], new: list[Any]) -> None:
        held = parts.items(holder)
        places: list[int | None] = []
        for old in base:
            found = (
                i for i in range(len(held)) if i not in places and self._is_entry(old, held[i])
            )
            places.append(next(found, None))
        merged: list[list[Any]] = [[item] for item in held]
        for index, (old, at) in enumerate(zip(base, places, strict=True)):
            if at is not None and index < len(new):
                value = self.merge.value(old, new[index], held[at], ENTRY)
                merged[at] = [held[at] if value is KEEP else value]
            elif at is not None:
                merged[at] = []
                self.places.append((holder, at))
        last = max((at for at in places if at is not None), default=None)
        is_same = self.merge.likeness.is_same  # a registry that is made anew may have kept it
        added = [
            v for v in new[len(base) :] if raw.is_plain(v) or not any(is_same(v, h) for h in held)
        ]
        merged.insert(len(held) if last is None else last + 1, added)
        result = [item for group in merged for item in group]
        if list(map(id, result)) != list(map(id, held)):
            self.merge.refill(holder, result)

    def _is_entry(self, old: object, live: object) -> bool:
        """Tell whether a live entry is the one that the base has made again."""
        likeness = self.merge.likeness
        if self.takes_only_owners:
            return refers_to(live, self.owners, 2) and likeness.is_same_kind(old, live)
        if likeness.is_same(old, live):
            return True
        if likeness.summary(old, 0) != likeness.summary(live, 0):
            return False
        return likeness.is_like_base(old, live) or refers_to(live, self.owners)


def move_last_entries(journal: Journal, container: Any, kept: int, place: int) -> None:
    """Move all but the first `kept` entries of a list or dict to an earlier position."""
    width = 2 if raw.is_a(container, dict) else 1
    held, start, end = parts.items(container), place * width, kept * width
    if parts.container_kind(container) not in (None, set) and start < end < len(held):
        journal.on_rollback(parts.refill, container, held)
        parts.refill(container, [*held[:start], *held[end:], *held[start:end]])


def counted_numbers(writes: Sequence[Write]) -> list[range]:
    """Return the numbers that a run has drawn from counters."""
    found = []
    for write in writes:
        if write.is_attributes:
            before = dict(zip(write.before[::2], write.before[1::2], strict=True))
            for key, value in write.stored().items():
                if type(value) is int and type(start := before.get(key)) is int:
                    found.append(range(start, value + 1))
    return found
