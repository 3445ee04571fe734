"""The three-way merge: what differs between the base and the new build goes into the live one."""

from collections.abc import Callable, Iterator
from difflib import SequenceMatcher
from enum import Enum
from types import FunctionType
from typing import Any

from rewire._apply.classes import stores
from rewire._apply.derived.adoption import Adoption
from rewire._apply.derived.likeness import Likeness, attributes_of, definition_key, has_same_code
from rewire._apply.derived.trial import refers_to
from rewire._apply.journal import effects, writes
from rewire._apply.journal.journal import Journal
from rewire._model import libraries, parts, raw

KEEP: Any = object()
_Entries = dict[Any, tuple[Any, Any]]  # of a dict or set by `key_of`. An item is its own value


class Merge:
    """Plans the stores that bring live objects up to date, in place where they can change.

    A part that differs between live and base is state. It stays, and is a conflict if the edit
    would have changed it too.
    """

    def __init__(self, likeness: Likeness, adoption: Adoption) -> None:
        self.likeness = likeness
        self.conflicts: dict[str, bool] = {}
        """The path of each part that stays, and whether all its versions are plain data."""
        self.compiled_parts: set[str] = set()
        """The conflicts that come only of a library's compiled objects, which hold no state."""
        self.has_no_state = False
        """Whether only the batch itself can have made the live value differ from the base."""
        self.changed: list[tuple[object, object]] = []
        """Each object that changes or holds one that does, with the attribute or key."""
        self.old_fields: list[tuple[object, str, object]] = []
        """Each attribute that gets another value, with the one that it had."""
        self._adoption = adoption
        self.merged: dict[int, object] = {}
        self._replaced: list[object] = []
        self._outdated: list[object] = []  # the base's versions of those
        self._renumberings: list[tuple[object, str, int]] = []
        self._counters: list[tuple[object, object, object]] = []
        self._stores: list[Callable[[Journal], None]] = []

    def value(self, base: Any, new: Any, live: Any, path: str) -> Any:
        """Return what is to take the place of `live`, or KEEP. MISSING stands for nothing."""
        likeness = self.likeness
        if base is new or likeness.is_same(base, new) or likeness.is_same(live, new):
            return KEEP
        if self._can_update(base, new, live) and self._update(base, new, live, path):
            return KEEP
        if likeness.are_alike(new, live, identify=True) or likeness.are_alike(base, new):
            return KEEP
        if self.has_no_state or likeness.is_like_base(base, live):
            self._replaced.append(live)
            self._outdated.append(base)
            return new
        self.conflicts[path] = all(map(raw.is_plain, (base, new, live)))
        if all(map(_is_compiled, (base, new, live))):
            self.compiled_parts.add(path)
        return KEEP

    def _update(self, base: Any, new: Any, live: Any, path: str) -> bool:
        """Merge three objects of one kind. False if keys that look alike would lose entries."""
        kind = parts.container_kind(live)
        keyed = [self._by_key(each) for each in (base, new, live) if kind is dict or kind is set]
        if any(len(a) < kind.__len__(b) for a, b in zip(keyed, (base, new, live), strict=False)):
            return False
        if id(live) in self.merged:
            return True
        self.merged[id(live)] = live
        self.likeness.identify(base, live)
        self.likeness.identify(new, live)
        if kind:
            count = len(self._stores)
            if keyed:
                contents = self._mapping(keyed, live, path) if kind is dict else self._set(keyed)
            else:
                contents = self._sequence(base, new, live, path)
            if contents is not KEEP:
                self.refill(live, contents)
            if len(self._stores) > count:
                self.changed.append((live, None))
        if type(live) is FunctionType and not has_same_code(base, new):
            self.set_field(live, "__code__", new.__code__)
        self.fields(attributes_of(base), attributes_of(new), live, path)
        return True

    def fields(self, base: dict[str, Any], new: dict[str, Any], live: Any, path: str) -> None:
        """Merge some attributes of an object or class."""
        held, replaced = attributes_of(live), len(self._replaced)
        for name in {**new, **base}:
            count = len(self._stores)
            before, after, own = (each.get(name, raw.MISSING) for each in (base, new, held))
            if (
                self.likeness.is_counted(before)
                and before == after
                and type(own) is int
                and own != before
            ):
                self._renumberings.append((live, name, after))
            elif (value := self.value(before, after, own, f"{path}.{name}")) is not KEEP:
                self.set_field(live, name, value)
                self.old_fields.append((live, name, own))
            if len(self._stores) > count:
                self.changed.append((live, name))
        self._find_lazy_copies(base, held, self._replaced[replaced:], path)

    def _find_lazy_copies(
        self, base: dict[str, Any], held: dict[str, Any], replaced: list[object], path: str
    ) -> None:
        """Count it as a conflict if an object has since built something from a replaced name."""
        if names := [each for each in replaced if type(each) is str and each]:
            for name, value in held.items():
                if (
                    base.get(name) is None
                    and not raw.is_plain(value)
                    and refers_to(value, names, 1)
                ):
                    self.conflicts[f"{path}.{name}"] = False

    def set_field(self, live: Any, name: str, value: object) -> None:
        def store(journal: Journal) -> None:
            adopted = self._adoption.adopt(value)
            if raw.is_a(live, type):
                stores.store_through_metaclass(journal, live, name, adopted)
            else:
                journal.on_rollback(parts.set_field, live, name, parts.get_field(live, name))
                parts.set_field(live, name, adopted)

        self._stores.append(store)

    def refill(self, live: Any, contents: list[Any]) -> None:
        def store(journal: Journal) -> None:
            held = parts.items(live)
            journal.on_rollback(parts.refill, live, held)
            own = set(map(id, held))
            parts.refill(live, [v if id(v) in own else self._adoption.adopt(v) for v in contents])

        self._stores.append(store)

    def set_item(self, holder: Any, key: object, value: object) -> None:
        """Plan a store into a dict or a class. MISSING deletes."""

        def store(journal: Journal) -> None:
            adopted = self._adoption.adopt(key)
            held = raw.class_dict(holder) if raw.is_a(holder, type) else dict(dict.items(holder))
            if value is raw.MISSING and not raw.is_a(holder, type):
                journal.on_rollback(_restore_order, holder, list(held))
            journal.on_rollback(writes.store, holder, adopted, held.get(adopted, raw.MISSING))
            writes.store(holder, adopted, self._adoption.adopt(value))

        self._stores.append(store)

    def at_any_change(self, holder: Any, key: object, value: object) -> None:
        """Plan a store that is only made along with others."""
        self._counters.append((holder, key, value))

    def afterwards(self, function: Callable[..., None], *arguments: object) -> None:
        self._stores.append(lambda journal: function(journal, *arguments))

    def adopt(self, value: object) -> Any:
        return self._adoption.adopt(value)

    @property
    def has_stores(self) -> bool:
        return bool(self._stores)

    def perform(self, journal: Journal) -> bool:
        """Make the planned stores, and tell whether there were any."""
        if self._stores:  # numbers from one counter are only comparable if all are of one run
            for live, name, number in self._renumberings:
                self.set_field(live, name, number)
            for counter in self._counters:
                self.set_item(*counter)
        planned, self._stores = self._stores, []
        for store in planned:
            store(journal)
        return bool(planned)

    def up_to_date(self) -> dict[int, object]:
        """Return, by id, the objects that are as the new code would make them, or replaced."""
        objects = [*self.likeness.counterparts(), *self._adoption.adopted(), *self._replaced]
        objects += self._outdated
        return self.merged | {id(each): each for each in objects}

    def _can_update(self, base: Any, new: Any, live: Any) -> bool:
        """Tell whether all three were made by the statement, and can change in place."""
        if any(each is raw.MISSING for each in (base, new, live)) or live is base or live is new:
            return False
        counterpart = self.likeness.live(new)
        if self._adoption.is_old(new) or not (counterpart is new or counterpart is live):
            return False
        if not (self.likeness.is_same_kind(base, live) and self.likeness.is_same_kind(new, live)):
            return False
        if type(live) is FunctionType or raw.is_a(live, type):
            return definition_key(live) is None
        # An object that hashes by its contents may be a key somewhere.
        hash_method = raw.class_attribute(type(live), "__hash__")
        is_mutable = parts.container_kind(live) or not parts.items(live)
        is_mutable = is_mutable and not (raw.is_a(live, tuple) or raw.is_a(live, frozenset))
        return bool(is_mutable and parts.is_transparent(live)) and (
            hash_method is None or hash_method is object.__hash__
        )

    def _mapping(self, keyed: list[_Entries], live: Any, path: str) -> Any:
        before, after, held = keyed
        merged = dict(held)
        for key in {**after, **before}:
            versions = [each.get(key, (None, raw.MISSING)) for each in (before, after, held)]
            shown = next(pair[0] for pair in versions if pair[1] is not raw.MISSING)
            label = repr(shown) if raw.is_plain(shown) else "..."
            value = self.value(versions[0][1], versions[1][1], versions[2][1], f"{path}[{label}]")
            if value is raw.MISSING:
                merged.pop(key, None)
            elif value is not KEEP:
                merged[key] = held.get(key, versions[1])[0], value
        if list(before) != list(after):  # the order is the source's too
            merged = {key: merged[key] for key in [*after, *merged] if key in merged}
        contents = [part for pair in merged.values() for part in pair]
        return KEEP if _are_identical(contents, parts.items(live)) else contents

    def _by_key(self, container: Any) -> _Entries:
        flat = parts.items(container)
        keys, values = (flat[::2], flat[1::2]) if raw.is_a(container, dict) else (flat, flat)
        return {self.key_of(k): (k, v) for k, v in zip(keys, values, strict=True)}

    def key_of(self, value: Any) -> Any:
        """Return a key that is the same for the value's counterparts in the other builds."""
        live = self.likeness.live(value)
        if type(live) is str:
            return live
        if (native := parts.native_base(type(live))) in (str, int, bytes, float):
            if not raw.is_a(live, Enum):
                return raw.name_of(type(live)), native.__repr__(live)
        if key := definition_key(live):
            return key
        if raw.is_a(live, tuple):
            return tuple(map(self.key_of, parts.items(live)))
        hashes_by_identity = raw.class_attribute(type(live), "__hash__") is object.__hash__
        if (
            raw.is_a(live, type)
            or raw.is_module(live)
            or raw.is_a(live, Enum)
            or (hashes_by_identity and self._adoption.is_old(live))
        ):
            return "object", id(live)
        return "value", self.likeness.summary(live), _numbers_in(live)

    def _set(self, keyed: list[_Entries]) -> Any:
        before, after, held = ({key: v for key, (v, _) in each.items()} for each in keyed)
        if before.keys() == after.keys():
            return KEEP
        kept = {key: v for key, v in held.items() if key in after or key not in before}
        return list(({k: v for k, v in after.items() if k not in before} | kept).values())

    def _is_counterpart(self, base: Any, live: Any) -> bool:
        """Tell whether two items differ at most in counted numbers and in what was added later."""
        if raw.is_plain(base) or not self.likeness.is_same_kind(base, live):
            return self.likeness.is_like_base(base, live)
        held = attributes_of(live)
        data = {name: v for name, v in attributes_of(base).items() if raw.is_plain(v)}
        return bool(data) and all(
            self.likeness.is_like_base(v, held.get(name, raw.MISSING)) for name, v in data.items()
        )

    def _sequence(self, base: Any, new: Any, live: Any, path: str) -> Any:
        before, after, held = (parts.items(each) for each in (base, new, live))
        summaries = [[self.likeness.summary(v) for v in each] for each in (before, after, held)]
        in_new = dict(_aligned(summaries[0], summaries[1]))
        is_same_shape = len(before) == len(after) == len(in_new)
        if (
            summaries[0] == summaries[2][: len(before)]
            or (len(held) == len(before) and is_same_shape)
            or (len(held) == len(before) and all(map(self._is_counterpart, before, held)))
        ):
            places = {index: index for index in range(len(before))}
        elif is_same_shape and summaries[0] == summaries[1]:
            places = dict(_aligned(summaries[0], summaries[2], exactly=True))
        else:
            self.conflicts[path] = False
            return KEEP
        origins = {later: earlier for earlier, later in in_new.items() if earlier in places}
        merged = {}
        for later, earlier in origins.items():
            own = held[places[earlier]]
            value = self.value(before[earlier], after[later], own, f"{path}[{places[earlier]}]")
            merged[later] = own if value is KEEP else value
        if is_same_shape:
            contents = list(held)
            for later, value in merged.items():
                contents[places[origins[later]]] = value
        else:
            contents = [merged.get(index, item) for index, item in enumerate(after)]
            contents += held[len(before) :]
        return KEEP if _are_identical(contents, held) else contents


def _is_compiled(value: object) -> bool:
    home = libraries.homes_of(parts.native_base(type(value)))[0]
    return home.partition(".")[0] in effects.PURE_PACKAGES


def _restore_order(mapping: Any, keys: list[Any]) -> None:
    places = {id(key): index for index, key in enumerate(keys)}
    flat = parts.items(mapping)
    pairs = zip(flat[::2], flat[1::2], strict=True)
    ordered = sorted(pairs, key=lambda pair: places.get(id(pair[0]), len(places)))
    parts.refill(mapping, [part for pair in ordered for part in pair])


def _numbers_in(value: Any) -> tuple[int, ...]:
    inner = (
        [*parts.items(value), *parts.fields(value).values()] if parts.is_transparent(value) else []
    )
    return tuple(part for part in inner if type(part) is int)


def _aligned(old: list[Any], new: list[Any], *, exactly: bool = False) -> Iterator[tuple[int, int]]:
    """Pair the indexes of items that are alike, or that stand in each other's place."""
    if old == new:
        yield from ((index, index) for index in range(len(old)))
        return
    for tag, i1, i2, j1, j2 in SequenceMatcher(
        None, old, new, autojunk=len(old) > 2000
    ).get_opcodes():
        if tag == "equal" or (tag == "replace" and not exactly and i2 - i1 == j2 - j1):
            yield from zip(range(i1, i2), range(j1, j2), strict=True)


def _are_identical(one: list[Any], other: list[Any]) -> bool:
    return list(map(id, one)) == list(map(id, other))
