"""Keeping the garbage collector from walking syntax trees again and again."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# It still runs, for the sake of a statement that loads a lot. Odd, so as to be told from others'.
_MANY_OBJECTS = 1_000_003


@contextmanager
def few_collections() -> Iterator[None]:
    """Make collections rare in the block. They would take a third of a reload, or more."""
    usual = gc.get_threshold()
    if not 0 < usual[0] < _MANY_OBJECTS:
        yield
        return
    gc.set_threshold(_MANY_OBJECTS, *usual[1:])
    try:
        yield
    finally:
        if gc.get_threshold()[0] == _MANY_OBJECTS:  # unless the program has set its own since
            gc.set_threshold(*usual)
