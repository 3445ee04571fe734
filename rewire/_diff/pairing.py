"""Deciding which old item each new item continues."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from difflib import SequenceMatcher
from typing import TypeVar

T = TypeVar("T", bound=Hashable)

_LONGEST_COMPARED = 400


def likeness(a: str, b: str) -> float:
    """Rate how alike two texts are by their words, from 0 to 1."""
    if a == b:
        return 1.0
    first, second = a.split()[:_LONGEST_COMPARED], b.split()[:_LONGEST_COMPARED]
    return SequenceMatcher(None, first, second, autojunk=False).ratio()


def pair(
    old: Sequence[T],
    new: Sequence[T],
    keys: Iterable[Callable[[T], Hashable | None]],
    text: Callable[[T], str],
) -> dict[T, T]:
    """Map new items to old ones, trying the keys from the strictest to the loosest.

    Items that share a key pair up in order if there are as many on each side, and otherwise by
    the likeness of their `text`. A key of None matches nothing.
    """
    pairs: dict[T, T] = {}
    for key in keys:
        if not old or not new:
            break
        groups: dict[Hashable, tuple[list[T], list[T]]] = {}
        for side, items in enumerate((old, new)):
            for item in items:
                if (value := key(item)) is not None:
                    groups.setdefault(value, ([], []))[side].append(item)
        for before, after in groups.values():
            if len(before) == len(after):
                pairs.update(zip(after, before, strict=True))
            elif before and after:
                pairs.update(_most_alike(before, after, text))
        taken = set(pairs.values())
        old = [item for item in old if item not in taken]
        new = [item for item in new if item not in pairs]
    return pairs


def _most_alike(old: list[T], new: list[T], text: Callable[[T], str]) -> dict[T, T]:
    old_texts, new_texts = list(map(text, old)), list(map(text, new))
    reach = abs(len(old) - len(new)) + 8  # keeps a long run of twins from costing its square
    scored = sorted(
        (-likeness(old_texts[i], new_texts[j]), abs(i - j), i, j)
        for i in range(len(old))
        for j in range(max(0, i - reach), min(len(new), i + reach + 1))
    )
    pairs: dict[T, T] = {}
    taken = set()
    for *_, i, j in scored:
        if i not in taken and new[j] not in pairs:
            taken.add(i)
            pairs[new[j]] = old[i]
    return pairs
