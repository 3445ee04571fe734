"""Lets a tracer or debugger that follows a frame go on in that frame's continuation."""

import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from rewire._model import raw

Arrival = Callable[[FrameType], object]

followers: list[Callable[[FrameType, int | None], Arrival | None]] = []
"""From plugins: each hears of a frame that leaves, and may ask to hear of its continuation."""


def follow(old: FrameType, line_shown: int | None) -> Iterator[None] | None:
    """Return an empty iterator that the continuation must run first, or None if nothing traces.

    `line_shown` is a line that the tracer has just been told of, and must not hear of twice.
    """
    tracer = old.f_trace
    if sys.gettrace() is None or type(tracer).__module__.startswith("rewire."):
        tracer = None
    if tracer is not None:
        old.f_trace = None  # it only waits from now on
    line = line_shown if tracer is None else None  # `first_event` keeps it from a tracer
    arrivals = [arrive for follower in followers if (arrive := follower(old, line))]
    return _adopt(old, tracer, line_shown, arrivals) if tracer is not None or arrivals else None


def _adopt(
    old: FrameType, tracer: Any, line_shown: int | None, arrivals: list[Arrival]
) -> Iterator[None]:
    new = sys._getframe(1)
    for arrive in arrivals:
        arrive(new)
    if tracer is None:
        return
    debugger = getattr(tracer, "__self__", None)
    base = raw.own_dict(sys.modules.get("bdb")).get("Bdb")
    if base and raw.is_a(debugger, base):  # `next` and `return` wait for one certain frame
        for name in "stopframe", "returnframe", "botframe":
            if getattr(debugger, name, None) is old:
                setattr(debugger, name, new)

    def first_event(frame: FrameType, event: str, argument: object) -> Any:
        frame.f_trace = tracer
        if event == "line" and frame.f_lineno == line_shown:
            return tracer
        return tracer(frame, event, argument)

    new.f_trace = first_event
    yield from ()
