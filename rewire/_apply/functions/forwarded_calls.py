"""Tells the program's functions from those that were made only to run one forwarded call.

Such a stand-in has the code of the real function, but neither its defaults nor its attributes. It
lives as long as the call, or as a traceback of that.
"""

import gc
import sys
from collections import Counter
from collections.abc import Container
from types import AsyncGeneratorType, CoroutineType, FrameType, FunctionType, GeneratorType

from rewire._model import raw

_CALLS = FrameType, GeneratorType, CoroutineType, AsyncGeneratorType


def stand_ins(functions: list[FunctionType], known: Container[object], *, but: object) -> set[int]:
    """Return the ids of those that have a namesake, and that nothing holds but their own call.

    `but` is a list of the caller's that holds them too.
    """
    counts = Counter(each.__code__.co_qualname for each in functions)
    doubtful = tuple(
        each
        for each in functions
        if counts[name := each.__code__.co_qualname] > 1 and "<" not in name and each not in known
    )
    if not doubtful:
        return set()
    ours = id(doubtful), id(functions), id(but)
    holders = [each for each in gc.get_referrers(*doubtful) if id(each) not in ours]
    calls = [each for each in holders if raw.is_exactly(each, *_CALLS)]
    others = [each for each in holders if not raw.is_exactly(each, *_CALLS)]
    held = set(map(id, gc.get_referents(*others)))
    running = set(map(id, gc.get_referents(*calls)))  # a call refers to its code
    frame: FrameType | None
    for frame in sys._current_frames().values():
        while frame:
            running.add(id(frame.f_code))
            frame = frame.f_back
    return {id(each) for each in doubtful if id(each.__code__) in running} - held
