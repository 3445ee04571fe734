"""Follows edits of path converters, whose `regex` Django copies into each route that uses one."""

from __future__ import annotations

from rewire._integrations.libraries import loaded

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Any

    from rewire.extension import Edit


def renew_routes(edit: Edit, lists: Iterable[Any]) -> bool:
    """Give a new route to each pattern that uses an edited converter. Tell whether any does."""
    edited = set(map(id, edit.classes))

    def is_edited(converter: object) -> bool:
        return not edited.isdisjoint(map(id, type(converter).__mro__))

    if not any(map(is_edited, loaded("django.urls.converters", "REGISTERED_CONVERTERS").values())):
        return False
    # From Django 5.1 the translation of each route is cached.
    if clear := getattr(loaded("django.urls.resolvers", "_route_to_regex"), "cache_clear", None):
        edit.on_rollback(clear)
        clear()
    patterns = (each for patterns in lists for each in _with_included(patterns))
    users = [each for each in patterns if any(map(is_edited, _converters_of(each)))]
    for user in users:
        old = user.pattern
        with edit.blame():
            new = type(old)(old._route, old.name, old._is_endpoint)
            new.regex  # noqa: B018 (reading it compiles it)
        edit.store(user, "pattern", new)
    return bool(users)


def _with_included(patterns: Any) -> Iterator[Any]:
    """Yield patterns with those of the lists that they include. A module's are a list apart."""
    for pattern in patterns:
        yield pattern
        if type(included := getattr(pattern, "urlconf_name", None)) in (list, tuple):
            yield from _with_included(included)


def _converters_of(pattern: Any) -> Iterable[object]:
    converters: dict[str, object] = getattr(getattr(pattern, "pattern", None), "converters", {})
    return converters.values()
