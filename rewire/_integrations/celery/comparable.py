"""Copies a setting into a form that compares by value, and that later changes do not reach."""

from __future__ import annotations

from rewire.extension import is_plain_data, raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_DEEPEST = 12


def comparable(value: Any, depth: int = _DEEPEST) -> object:
    """Return something that is equal for equal settings. It runs no code of the program's."""
    kind = type(value)
    if is_plain_data(value):
        return value
    if depth and issubclass(kind, dict):
        return {
            id(k) if not is_plain_data(k) else k: comparable(v, depth - 1)
            for k, v in dict.items(value)
        }
    if depth and kind in (list, tuple, set, frozenset):
        return [comparable(item, depth - 1) for item in value]
    if depth and kind.__module__ in ("celery.schedules", "kombu.entity"):
        attributes = raw_attributes(value).items()
        return kind, comparable({k: v for k, v in attributes if k not in _CACHED}, depth - 1)
    if kind.__module__ in ("datetime", "re", "zoneinfo"):
        return value
    return _Identity(value)


_CACHED = ("_app", "app", "tz", "utc_enabled")


class _Identity:
    """Equals only what stands for the same object."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return type(other) is _Identity and other._value is self._value
