"""Making many stores with no other thread in between."""

import operator
from collections import deque
from collections.abc import Iterable
from contextlib import AbstractContextManager
from itertools import starmap
from typing import Any

from rewire._diff.source import without_warnings

Call = tuple[Any, ...]  # a callable and its arguments


def changing_kind() -> AbstractContextManager[None]:
    """Silence 3.13's warning about swapping a plain function's code and a generator's."""
    return without_warnings(message="Assigning a code object of non-matching type")


def perform(calls: Iterable[Call]) -> list[Exception]:
    """Make every call, and return what was raised.

    The loop runs in C, where the interpreter does not switch threads.
    """
    pending = starmap(operator.call, list(calls))
    errors = []
    with changing_kind():
        while True:
            try:
                deque(pending, maxlen=0)
            except Exception as error:
                errors.append(error)
            else:
                return errors
