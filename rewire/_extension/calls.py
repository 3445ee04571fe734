"""Records which watched functions have made a result that a library keeps, such as a trace."""

from __future__ import annotations

import gc
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FunctionType

from rewire._bytecode.shapes import END_OF_MODULE
from rewire._loading import recording
from rewire._model import raw

_MOST_OBJECTS = 3000
_FIRST_MARK = 1


class Calls:
    """Holds the watched functions behind a result that a library keeps, for `Edit.outdates`.

    Fill it with `recording`; it is false while no watched function has run there. Where nothing can
    be recorded, give it the functions and classes from which they can be reached.
    """

    def __init__(self, *sources: object) -> None:
        self._sources = sources
        self._keys: set[int] = set()
        self._is_complete = True
        self._input_ids: set[int] = set()  # ids keep nothing alive, and at worst raise an alarm

    def __bool__(self) -> bool:
        return bool(self._keys or self._sources) or not self._is_complete

    @contextmanager
    def recording(self, *inputs: object) -> Iterator[None]:
        """Add the watched functions that this thread runs in the block.

        `inputs` are the objects, other than globals, through which those get their data.
        """
        record = recording.Recording()
        usual = record.default_factory  # it is replaced if the flags are put back
        record.start()
        was_armed = record.default_factory is usual
        record.mark(_FIRST_MARK)
        try:
            yield
        finally:
            self._is_complete &= was_armed and record.default_factory is usual
            record.mark(END_OF_MODULE)
            keys = record.all_calls()[0]
            self._keys.update(keys)
            for key in keys:  # as a prologue does, for the statement or the block around this one
                key in recording.RECORDER  # noqa: B015
            if keys:
                self._input_ids |= ids_of_data(inputs)


def ids_of_data(roots: Iterable[object]) -> set[int]:
    """Return the ids of what some objects hold, nearest first, without entering any namespace."""
    found: set[int] = set()
    todo = list(roots)
    for value in todo:
        if id(value) in found or not gc.is_tracked(value):
            found.update([id(value)] if type(value) is dict else [])
        elif not (raw.is_module(value) or raw.is_a(value, type)):
            found.add(id(value))
            if type(value) is FunctionType:
                todo += [*(value.__closure__ or ()), *(value.__defaults__ or ()), vars(value)]
            elif len(todo) < _MOST_OBJECTS:
                todo += gc.get_referents(value)[:_MOST_OBJECTS]
    return found
