"""Finds out whether the program still holds a deleted class, once the batch has let go of it."""

import builtins
import gc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum
from types import FunctionType
from typing import Any

from rewire._apply.classes import drafts
from rewire._model import raw
from rewire._model.events import Note

_DEEPEST_PART = 5


@dataclass(eq=False)
class DeletedClass:
    """A class whose statement is gone, with what to say if it is still held."""

    cls: type
    note: Note
    keep: Callable[[type], None]
    """Keeps it for a later save that brings it back, if nothing else does."""


def settle(deleted: list[DeletedClass]) -> Iterator[Note]:
    """Name those that are held, and take the others out of their bases' `__subclasses__()`."""
    if not deleted:
        return
    gc.collect()
    ours = {id(each) for holder in deleted for each in (holder, vars(holder))}
    ours |= _parts_of([each.cls for each in deleted])
    for each in deleted:
        if any(id(holder) not in ours for holder in gc.get_referrers(each.cls)):
            yield each.note
        else:
            each.keep(each.cls)
            drafts.detach(each.cls)


def _parts_of(classes: list[type]) -> set[int]:
    """Return the ids of what these classes hold, short of modules and other classes."""
    own = set(map(id, classes))
    found = set(own)
    level: list[Any] = list(classes)
    for _ in range(_DEEPEST_PART):
        inner = []
        for holder in level:
            shared = (holder.__globals__, vars(builtins)) if type(holder) is FunctionType else ()
            for part in gc.get_referents(holder):
                is_shared = (
                    raw.is_a(part, type) or raw.is_module(part) or id(part) in map(id, shared)
                )
                # The program may hold an instance too, whereas a member is part of its enum.
                is_instance = id(type(part)) in own and not raw.is_a(part, Enum)
                if id(part) not in found and not (is_shared or is_instance):
                    found.add(id(part))
                    inner.append(part)
        level = inner
    return found
