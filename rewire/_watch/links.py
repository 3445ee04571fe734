"""Tells when a name that leads through links has come to mean another file."""

from __future__ import annotations

import os

from rewire._model.paths import real_paths

LINKS_PER_POLL = 32

Move = tuple[str, str]
"""The real path that a name had, and the one that it has now."""


class Links:
    """Holds the real path of each such name, and the target of each link on the way."""

    def __init__(self) -> None:
        self._real_paths: dict[str, str] = {}
        # A link that is gone, or has become a file, stays in these two: it may come back.
        self._targets: dict[str, str | None] = {}
        self._names_by_link: dict[str, set[str]] = {}
        self._left_to_poll: list[str] = []

    def __contains__(self, path: str) -> bool:
        return path in self._targets

    def add(self, names: dict[str, str]) -> list[Move]:
        """Take names with the real paths that they once had, and return those that have moved."""
        seen: dict[str, dict[str, str]] = {}
        for name in names:
            for link, target in _links_to(name, seen).items():
                self._targets.setdefault(link, target)
                self._names_by_link.setdefault(link, set()).add(name)
        # Only now, so that a link which changes meanwhile is found by the next check.
        paths = real_paths(names)
        self._real_paths |= paths
        return [(old, paths[name]) for name, old in names.items() if old != paths[name]]

    def check(self, link: str) -> list[Move]:
        target = _target_of(link)
        if target == self._targets[link]:
            return []
        self._targets[link] = target
        return self.add({name: self._real_paths[name] for name in self._names_by_link[link]})

    def poll(self) -> list[Move]:
        """Check the next few links."""
        links = self._left_to_poll or list(self._targets)
        self._left_to_poll = links[LINKS_PER_POLL:]
        return [move for link in links[:LINKS_PER_POLL] for move in self.check(link)]


def _links_to(name: str, seen: dict[str, dict[str, str]]) -> dict[str, str]:
    """Return the target of each link that a name leads through. Links are named as events are."""
    if name not in seen:
        seen[name] = {}  # links may form a circle
        parent, last = os.path.split(name)
        links = _links_to(parent, seen)
        if (target := _target_of(name)) is not None:
            folder = os.path.realpath(parent)
            onward = _links_to(os.path.join(folder, target), seen)
            links = links | onward | {os.path.join(folder, last): target}
        seen[name] = links
    return seen[name]


def _target_of(path: str) -> str | None:
    try:
        return os.readlink(path)
    except (OSError, ValueError):
        return None
