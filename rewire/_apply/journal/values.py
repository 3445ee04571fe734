"""Which names, attributes and items a batch has given new values, and what they were before."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from rewire._diff.names import Path
from rewire._model import raw

ANY_ITEM = object()


@dataclass(frozen=True)
class Mark:
    """Says when, and by which run of a module, something was given a new value."""

    stamp: int
    origin: object  # the run of a module that made it


@dataclass(frozen=True)
class View:
    """The marks that are news to one run of a module."""

    since: int
    run: object
    earlier_runs: tuple[object, ...] = ()

    def sees(self, mark: Mark | None) -> bool:
        return bool(mark and mark.stamp > self.since and mark.origin not in self.earlier_runs)


class Values:
    """A holder is a module's namespace, a class, or an object that a statement stored into."""

    def __init__(self) -> None:
        self.clock = 0
        self.published: list[tuple[dict[str, Any], str]] = []  # names that other modules may use
        self._originals: dict[tuple[int, object], Any] = {}
        self._marks: dict[int, dict[object, Mark]] = {}
        self._removed: set[tuple[int, str]] = set()
        self._spared: set[tuple[int, str]] = set()
        self._holders: list[object] = []  # keeps their ids taken

    def __bool__(self) -> bool:
        return bool(self._marks)

    def clear(self) -> None:
        """Let go of the old values, and of their holders."""
        self._originals.clear()
        self._holders.clear()
        self.published.clear()

    def remember(self, holder: object, name: str, value: object) -> None:
        self._holders.append(holder)
        self._originals.setdefault((id(holder), name), value)

    def original(self, holder: object, name: object, current: object) -> Any:
        return self._originals.get((id(holder), name), current)

    def has_held(self, name: str, value: object) -> bool:
        """Tell whether some name that the batch has bound held this value before."""
        return any(key[1] == name and old is value for key, old in self._originals.items())

    def remembered(self, holder: object) -> list[str]:
        return [str(name) for key, name in self._originals if key == id(holder)]

    def bound_or_replaced(self) -> list[Any]:
        """Return the old and the new value of each name that the batch has bound or removed."""
        holders = {id(holder): holder for holder in self._holders}
        found = []
        for (key, name), old in self._originals.items():
            holder: Any = holders[key]
            now = (holder if type(holder) is dict else raw.own_dict(holder)).get(
                str(name), raw.MISSING
            )
            if now is not old or (key, name) in self._removed:
                found += [old, now]
        return found

    def mark(self, holder: object, key: object, origin: object) -> None:
        self.clock += 1
        self._holders.append(holder)
        self._marks.setdefault(id(holder), {})[key] = Mark(self.clock, origin)

    def marked(self) -> list[tuple[object, list[object]]]:
        """Return each holder that has new values, with their names or keys."""
        holders = {id(holder): holder for holder in self._holders}
        return [(holders[key], list(marks)) for key, marks in self._marks.items()]

    def mark_removed(self, holder: object, name: str) -> None:
        """Count a name as gone. It stays bound until the commit, for old code."""
        self._removed.add((id(holder), name))

    def is_removed(self, holder: object, name: str) -> bool:
        return (id(holder), name) in self._removed

    def spare(self, holder: object, name: str) -> None:
        """Keep a removed name beyond the commit, for the calls that are under way."""
        self._spared.add((id(holder), name))

    def is_spared(self, holder: object, name: str) -> bool:
        return (id(holder), name) in self._spared

    def is_marked(self, holder: object, key: object, view: View) -> bool:
        return view.sees(self._marks.get(id(holder), {}).get(key))

    def reaches_news(self, value: Any, rest: Path, view: View, *, items: bool) -> bool:
        """Tell whether a path from `value` passes something that is newly bound.

        With `items`, a container counts as new once a statement has stored into it.
        """
        for part in rest:
            if items and self._has_new_items(value, view) and type(part) is str:
                if part not in raw.own_dict(value):
                    return True  # a method, which may read any item
            if raw.is_container(value):
                if type(part) is str:
                    break  # a method, which may read any item
                keys = (part, ANY_ITEM) if items else (part,)
                if any(self.is_marked(value, key, view) for key in keys):
                    return True
            elif any(self.is_marked(holder, part, view) for holder in _holders(value)):
                return True
            value = raw.step_into(value, part)
        if items and raw.is_container(value):
            return any(map(view.sees, self._marks.get(id(value), {}).values()))
        has_new_items = self.is_marked(value, ANY_ITEM, view) or self._has_new_items(value, view)
        return items and has_new_items  # an enum's members count as items

    def _has_new_items(self, value: object, view: View) -> bool:
        marks = self._marks.get(id(value), {})
        return any(type(key) is tuple and view.sees(mark) for key, mark in marks.items())

    def resolve_originally(self, value: Any, rest: Path) -> Any:
        for part in rest:
            holder = next((h for h in _holders(value) if (id(h), part) in self._originals), None)
            value = (
                raw.step_into(value, part) if holder is None else self._originals[id(holder), part]
            )
        return value


def _holders(value: object) -> Iterator[object]:
    if raw.is_module(value):
        yield raw.own_dict(value)
    elif raw.is_a(value, type):
        yield from raw.mro(value)
    else:
        yield value
        yield from raw.mro(type(value))
