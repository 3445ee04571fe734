"""Finds out what some running code stores into objects that existed before it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType, FrameType, FunctionType, GeneratorType, MethodType
from typing import Any, NamedTuple

from rewire._bytecode import shapes, usage
from rewire._model import parts, raw

_DEEPEST = 4
_MOST_ITEMS_ENTERED = 64
_LARGEST_CONTAINER = 200_000
_STORE_AN_ATTRIBUTE = frozenset({"setattr", "delattr", "__setattr__", "__delattr__"})
# The methods of the builtin containers that change them, and functions that do it for them.
_CHANGE_A_CONTAINER = frozenset(
    {"__setitem__", "__delitem__", "setdefault", "update", "pop", "popitem", "clear", "move_to_end"}
    | {"append", "appendleft", "extend", "extendleft", "insert", "remove", "sort", "reverse"}
    | {"add", "discard", "popleft", "rotate", "difference_update", "intersection_update"}
    | {"symmetric_difference_update", "heappush", "heappop", "insort", "insort_left", "setitem"}
)
_WITHOUT_ATTRIBUTES = frozenset(
    map(id, (list, tuple, dict, set, frozenset, GeneratorType, type(iter([])), type(iter(()))))
)
_SCALARS = frozenset(map(id, (type(None), bool, int, float, str, bytes)))


@dataclass(eq=False)
class Write:
    """A change of a container, class or dict of attributes, as `parts.items` lists them."""

    holder: Any
    before: list[Any]
    after: list[Any]
    is_attributes: bool
    names: set[str] | None = None
    """The only attributes that the code can have stored. Others are the work of another thread."""
    is_by_watched_code: bool = False
    is_by_watched_function: bool = False

    @property
    def is_mapping(self) -> bool:
        return self.is_attributes or raw.is_a(self.holder, dict)

    def stored(self) -> dict[Any, Any]:
        """Return what a mapping has got, by key. MISSING stands for a key that it has lost."""
        before, after = _as_dict(self.before), _as_dict(self.after)
        got = {key: v for key, v in after.items() if before.get(key, raw.MISSING) is not v}
        got |= {key: raw.MISSING for key in before if key not in after}
        return {key: v for key, v in got.items() if self.names is None or key in self.names}

    def added(self) -> list[Any]:
        """Return the items that a list or set has got."""
        return _without(self.after, self.before)

    def undo(self) -> None:
        """Take back these changes, and leave any that have been made since."""
        now = contents(self.holder)
        if self.is_mapping:
            before, held = _as_dict(self.before), _as_dict(now)
            for key, value in self.stored().items():
                if held.get(key, raw.MISSING) is value:
                    store(self.holder, key, before.get(key, raw.MISSING))
        elif len(now) == len(self.after) and not _without(now, self.after):
            parts.refill(self.holder, self.before)
        else:
            parts.refill(self.holder, _without(now[::-1], self.added())[::-1])


def contents(holder: Any) -> list[Any]:
    if raw.is_a(holder, type):
        return [part for pair in list(raw.class_dict(holder).items()) for part in pair]
    return parts.items(holder)


def store(holder: Any, key: Any, value: object) -> None:
    """Set or, with MISSING, delete an item of a dict or an attribute of a class."""
    if raw.is_a(holder, type):
        raw.store_in_class(holder, key, value)
        return
    kind: Any = parts.native_base(type(holder))
    if value is raw.MISSING:
        kind.pop(holder, key, None)
    else:
        kind.__setitem__(holder, key, value)


def _as_dict(flat: list[Any]) -> dict[Any, Any]:
    return dict(zip(flat[::2], flat[1::2], strict=True))


def _without(items: list[Any], others: list[Any]) -> list[Any]:
    """Remove one occurrence of each of the others, by identity."""
    counts: dict[int, int] = {}
    for each in others:
        counts[id(each)] = counts.get(id(each), 0) + 1
    kept = []
    for item in items:
        if counts.get(id(item)):
            counts[id(item)] -= 1
        else:
            kept.append(item)
    return kept


def _nearest(cls: type, names: frozenset[str]) -> Iterable[Any]:
    """Return the attributes of these names that a class has or inherits."""
    tables = map(raw.class_dict, reversed(raw.mro(cls)))
    return {name: table[name] for table in tables for name in table.keys() & names}.values()


class _Traits(NamedTuple):
    """What a code object names, and what it may store into."""

    names: frozenset[str]
    attributes: frozenset[str] | None  # None if it may store any
    globals: frozenset[str]
    stores_items: bool


@lru_cache(maxsize=4096)
def _traits(code: CodeType) -> _Traits:
    names = frozenset(code.co_names)
    stores_items = usage.stores_items(code) or not names.isdisjoint(_CHANGE_A_CONTAINER)
    stores_any = not names.isdisjoint(_STORE_AN_ATTRIBUTE) or (
        stores_items and not names.isdisjoint(("__dict__", "vars"))
    )
    attributes = None if stores_any else usage.stored_attributes(code)
    return _Traits(names, attributes, usage.stored_globals(code), stores_items)


class _Visits:
    """What has been looked at for one code object, by id."""

    __slots__ = ("classes", "code", "namespaces", "objects", "traits")

    def __init__(self, code: CodeType) -> None:
        self.code = code
        self.traits = _traits(code)
        self.namespaces: set[int] = set()
        self.objects: set[int] = set()  # old ones
        self.classes: set[int] = set()  # those of new objects


class WriteTracker:
    """Copies each old object before code that could change it runs, and compares afterwards.

    Python has no hook for a store. But a frame can only reach what its variables and globals lead
    to through the attributes that it names, and an object is old if an old one holds it.
    """

    def __init__(self) -> None:
        self.reached: dict[int, Any] = {}
        """The old containers that the code could get at, by id."""
        self.writes_found: list[Write] = []
        self._old: dict[int, object] = {}
        self._opened: set[int] = set()
        self._copies: dict[int, tuple[Any, list[Any], bool]] = {}
        self._stored: dict[int, set[str] | None] = {}  # the attributes that the code may store
        self._open_to_watched_code: set[int] = set()
        self._open_to_watched_functions: set[int] = set()
        self._code: CodeType | None = None  # that is about to run
        self._visits: dict[int, _Visits] = {}  # by the id of the code
        self._dict_readers: dict[int, Callable[[Any], dict[str, Any]]] = {}  # by that of a class
        self._kept: list[object] = []  # keeps their ids taken

    def is_old(self, value: object) -> bool:
        return id(value) in self._old

    def add_roots(self, values: Iterable[object]) -> None:
        values = list(values)
        self._old.update(zip(map(id, values), values, strict=True))

    def enter(self, frame: FrameType, variables: Iterable[object]) -> None:
        """Look at all that a frame which is about to run can reach."""
        self._code, namespace = (code := frame.f_code), frame.f_globals
        visits = self._visits.get(id(code)) or self._visits.setdefault(id(code), _Visits(code))
        names, todo = visits.traits.names, list(variables)
        if id(namespace) not in visits.namespaces:
            visits.namespaces.add(id(namespace))
            if id(namespace) not in self._opened:
                self._opened.add(id(namespace))
                self.add_roots([namespace, *namespace.values()])
            if visits.traits.globals:
                self._copy_attributes(namespace, visits.traits.globals)
            todo += [namespace[name] for name in names if name in namespace]
        # This runs for every call in a trial, so the usual cases are settled without a call.
        old, seen = self._old, visits.objects
        for depth in range(_DEEPEST):
            if not todo:
                break
            level, todo = todo, []
            for value in level:
                if (kind := id(type(value))) in _SCALARS or id(value) in seen:
                    continue
                if id(value) in old:
                    todo += self._visit(value, visits, depth)
                elif kind in visits.classes:
                    attributes = self._dict_readers[kind](value)
                    todo += map(attributes.get, attributes.keys() & names)
                elif kind not in _WITHOUT_ATTRIBUTES:
                    todo += self._visit(value, visits, depth)

    def before_method(self, owner: object, name: str, caller: CodeType) -> None:
        """Copy an old container that a method which is written in C is about to change."""
        if name in _CHANGE_A_CONTAINER and id(owner) in self._old and parts.container_kind(owner):
            self._code = caller
            self._open(owner)
            self._copy(owner, is_attributes=False)

    def writes(self) -> list[Write]:
        found = []
        for holder, before, is_attributes in self._copies.values():
            after = contents(holder)
            if list(map(id, before)) != list(map(id, after)):
                write = Write(holder, before, after, is_attributes, self._stored.get(id(holder)))
                write.is_by_watched_code = id(holder) in self._open_to_watched_code
                write.is_by_watched_function = id(holder) in self._open_to_watched_functions
                if write.stored() if write.is_mapping else True:
                    found.append(write)
        self.writes_found = found
        return found

    def unchanged(self) -> list[Any]:
        """Return the containers that the code could have stored into, and has not."""
        changed = {id(write.holder) for write in self.writes_found}
        return [
            holder
            for key, (holder, _, is_attributes) in self._copies.items()
            if not is_attributes and key not in changed
        ]

    def _visit(self, value: Any, visits: _Visits, depth: int) -> list[Any]:
        """Copy an old object if the code may store into it, and return what it leads to."""
        traits, is_old, is_class = visits.traits, id(value) in self._old, raw.is_a(value, type)
        if is_old:
            visits.objects.add(id(value))
            self._open(value)
        elif not is_class:
            visits.classes.add(id(type(value)))
            self._dict_readers[id(type(value))] = raw.dict_reader(type(value))
            self._kept.append(type(value))
        family, names = raw.mro(value if is_class else type(value))[:-1], traits.names
        attributes = {} if is_class else raw.own_dict(value)
        tables = attributes, *map(raw.class_dict, family)
        found = [table[name] for table in tables for name in table.keys() & names]
        if is_class:
            found += _nearest(type(value), names)
        if not is_old:  # its class, or the bases of a new class, may be old
            for base in family:
                if id(base) in self._old and id(base) not in self._opened:
                    self._open(base)
            if is_class:
                found += [type(value), *family[1:]]
        elif traits.attributes is None or traits.attributes:
            if is_class or attributes:
                self._copy_attributes(value if is_class else attributes, traits.attributes)
        if is_old and (kind := parts.container_kind(value)):
            self.reached[id(value)] = value
            if traits.stores_items:
                self._copy(value, is_attributes=False)
            if depth < 2 and kind.__len__(value) <= _MOST_ITEMS_ENTERED:
                found += [item for item in parts.items(value) if parts.container_kind(item)]
        return found

    def _open(self, value: Any) -> None:
        """Count all that an old object holds as old. Only its first sight tells."""
        if id(value) in self._opened:
            return
        self._opened.add(id(value))
        if raw.is_a(value, type):
            self.add_roots([*raw.class_dict(value).values(), *raw.mro(value), type(value)])
            for base in (*raw.mro(value)[1:-1], type(value)):
                self._open(base)
            return
        self.add_roots([type(value), *parts.fields(value).values()])
        self._open(type(value))
        kind = parts.container_kind(value)
        if type(value) in (MethodType, tuple) or (
            kind and kind.__len__(value) < _LARGEST_CONTAINER
        ):
            self.add_roots(parts.items(value))
        if type(value) is FunctionType:
            self.add_roots(value.__defaults__ or ())
        elif type(value) is MethodType:
            self._open(value.__func__)

    def _copy_attributes(self, holder: Any, names: frozenset[str] | None) -> None:
        self._copy(holder, is_attributes=True)
        known = self._stored.get(id(holder), set())
        self._stored[id(holder)] = None if known is None or names is None else known | names

    def _copy(self, holder: Any, *, is_attributes: bool) -> None:
        if self._code and (shapes.label(self._code) or self._code.co_name == "<module>"):
            self._open_to_watched_code.add(id(holder))
            if self._code.co_flags & shapes.OPTIMIZED:
                self._open_to_watched_functions.add(id(holder))
        if id(holder) not in self._copies:
            kind = parts.container_kind(holder)
            if kind is None or kind.__len__(holder) < _LARGEST_CONTAINER:
                self._copies[id(holder)] = holder, contents(holder), is_attributes
