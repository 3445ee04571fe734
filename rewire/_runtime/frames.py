"""The frames that are running a module's rewritten code."""

import sys
from collections.abc import Iterator
from types import CodeType, FrameType

from rewire._bytecode import derive, shapes
from rewire._runtime.history import History


def working_frames(frame: FrameType | None) -> Iterator[FrameType]:
    """Yield watched frames from this one outwards, but none that only waits for newer code."""
    inner: list[CodeType] = []
    while frame:
        code = frame.f_code
        if shapes.label(code) and not _has_handed_over(inner):
            yield frame
        inner, frame = [code, *inner[:1]], frame.f_back


def _has_handed_over(inner: list[CodeType]) -> bool:
    if inner and inner[0].co_name == "__execute__":
        return len(inner) > 1 and shapes.label(inner[1]) is not None
    return bool(inner) and derive.is_continuation(inner[0])


def all_working_frames() -> Iterator[FrameType]:
    for top in sys._current_frames().values():
        yield from working_frames(top)


def frames_of(history: History) -> Iterator[tuple[CodeType, int]]:
    """Yield the code and the line of each frame that runs a module's code."""
    for frame in all_working_frames():
        code = frame.f_code
        version = history.versions.get(code.co_names[-1])
        if frame.f_globals is history.namespace and version and version.packed_source:
            yield code, frame.f_lineno or code.co_firstlineno
