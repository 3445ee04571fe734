"""The frames that are running a module's rewritten code."""

import sys
from _thread import get_ident
from collections.abc import Container, Iterator
from types import AsyncGeneratorType, CodeType, CoroutineType, FrameType, GeneratorType
from typing import Any

from rewire._bytecode import derive, shapes
from rewire._bytecode.stepping import Waiting
from rewire._model import raw

paused: dict[FrameType, int] = {}
"""The frames that wait for the fix of an error, callers too, each with the offset it was at."""


_PREFIXES = {id(GeneratorType): "gi", id(CoroutineType): "cr", id(AsyncGeneratorType): "ag"}


def code_of(value: object) -> CodeType | None:
    """Return the code of a generator or coroutine, and None for all else."""
    prefix = _PREFIXES.get(id(type(value)))
    return getattr(value, f"{prefix}_code") if prefix else None


def frame_of(value: object) -> FrameType | None:
    """Return the frame of a generator or coroutine that has not ended, and None for all else."""
    prefix = _PREFIXES.get(id(type(value)))
    return getattr(value, f"{prefix}_frame") if prefix else None


def outwards(frame: FrameType | None) -> Iterator[FrameType]:
    while frame:
        yield frame
        frame = frame.f_back


def working_frames(frame: FrameType | None, also: Container[int] = ()) -> Iterator[FrameType]:
    """Yield watched frames from this one outwards, but none that only waits for newer code.

    `also` holds the ids of plain code whose frames count too.
    """
    inner: list[CodeType] = []
    while frame:
        code = frame.f_code
        if (shapes.label(code) and not _has_handed_over(inner)) or id(code) in also:
            yield frame
        inner, frame = [code, *inner[:1]], frame.f_back


def _has_handed_over(inner: list[CodeType]) -> bool:
    if inner and inner[0].co_name == "__execute__":
        return len(inner) > 1 and shapes.label(inner[1]) is not None
    return bool(inner) and derive.is_continuation(inner[0])


def innermost_frames() -> dict[int, FrameType]:
    """Return a frame for each thread, leaving out the caller's own.

    A caller that held its own frame would be in a cycle, and keep ended frames of the program
    until a collection. On 3.11 it is their release that tells of their end.
    """
    found = sys._current_frames()
    found[get_ident()] = sys._getframe(2)
    return found


def all_working_frames() -> Iterator[FrameType]:
    for top in innermost_frames().values():
        yield from working_frames(top)


def undecided_frames() -> Iterator[FrameType]:
    """Yield the frames whose dispatcher has not yet started the code that it chooses for them."""
    for top in innermost_frames().values():
        working = set(working_frames(top))
        for frame in outwards(top):
            if frame.f_code.co_name == "__execute__" and (caller := frame.f_back) in working:
                yield caller


def all_waiting() -> Iterator[Waiting]:
    """Yield the watched frames of all threads and asyncio tasks, each with what it waits for."""
    for thread, top in innermost_frames().items():
        working, callee = set(working_frames(top)), None
        frame: FrameType | None = top
        while frame:
            if frame in working:
                yield Waiting(frame, callee, thread)
            callee, frame = frame, frame.f_back
    for task in suspended_tasks():
        chain = awaiting_frames(task)
        for frame, callee in zip(chain, [*chain[1:], None], strict=False):
            if shapes.label(frame.f_code) and not (
                callee and derive.is_continuation(callee.f_code)
            ):
                yield Waiting(frame, callee, None)


def suspended_tasks() -> list[Any]:
    """List the tasks of every event loop, which `asyncio.all_tasks` cannot."""
    tasks = raw.own_dict(sys.modules.get("asyncio.tasks"))
    registry = tasks.get("_scheduled_tasks", tasks.get("_all_tasks"))
    held = list(registry.data) if registry is not None else []  # in one step, while others run
    return [task for each in held if (task := each()) is not None]


def awaiting_frames(task: Any) -> list[FrameType]:
    """List the frames of a suspended task from the outside in."""
    chain, coroutine = [], task.get_coro()
    while type(coroutine) is CoroutineType and coroutine.cr_suspended:
        if frame := coroutine.cr_frame:
            chain.append(frame)
        coroutine = coroutine.cr_await
    return chain
