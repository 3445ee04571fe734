"""Calls back before the instructions of chosen code, and when any code raises.

From 3.12 that is `sys.monitoring`. On 3.11 it takes a tracer, which slows its whole thread, so a
thread is traced only while a chosen frame is its innermost one.
"""

import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from types import CodeType, FrameType
from typing import Any, NamedTuple

from rewire._bytecode import memory, shapes
from rewire._bytecode.ops import PY311

OnStep = Callable[[FrameType, int], bool]
"""Gets a frame and its next offset, and tells whether that offset is still of interest."""

_TOOL_IDS = (4, 3)  # those that CPython assigns to no kind of tool
_MOST_TRACED_STEPS = 5000
_YIELDS = shapes.GENERATOR | shapes.ASYNC_GENERATOR
_displaced: dict[int, Any] = {}
_monitoring: Any = getattr(sys, "monitoring", None)


class Waiting(NamedTuple):
    """A frame, the frame that it waits for if that is Python's, and its thread if it has one."""

    frame: FrameType
    callee: FrameType | None
    thread: int | None


@cache
def _tool() -> int | None:
    for tool in _TOOL_IDS:
        with suppress(ValueError):
            _monitoring.use_tool_id(tool, "rewire")
            return tool
    return None


def is_available() -> bool:
    return memory.is_available() and (PY311 or _tool() is not None)


def can_reach(waiting: Waiting) -> bool:
    """Tell whether a frame can be stepped through. 3.11 needs its thread or its callee."""
    return not PY311 or waiting.thread is not None or waiting.callee is not None


def step_through(codes: Iterable[CodeType], frames: Iterable[Waiting], on_step: OnStep) -> None:
    """Report the instructions of the frames. From 3.12 that covers all frames of the codes."""
    if PY311:
        for waiting in frames:
            _trace(waiting, on_step)
        return

    def on_instruction(code: CodeType, offset: int) -> Any:
        return None if on_step(sys._getframe(1), offset // 2) else _monitoring.DISABLE

    event = _monitoring.events.INSTRUCTION
    _monitoring.register_callback(_tool(), event, on_instruction)
    for code in codes:
        _monitoring.set_local_events(_tool(), code, 0)  # which forgets what was disabled
        _monitoring.set_local_events(_tool(), code, event)


def report_raises(on_raise: Callable[[CodeType, int, BaseException], None] | None) -> bool:
    """Call back when a frame gets an exception, before its handlers. False if 3.11 cannot."""
    if PY311:
        return False
    events = _monitoring.events
    for event in events.RAISE, events.RERAISE:
        _monitoring.register_callback(_tool(), event, on_raise)
    _monitoring.set_events(_tool(), events.RAISE | events.RERAISE if on_raise else 0)
    return True


def frame_has_left(frame: FrameType) -> None:
    """Restore what 3.11 has cleared because `on_step` raised in this frame."""
    if PY311:
        if marker := _displaced.pop(id(frame), None):
            frame.f_trace = marker
        _trace_again_after(sys._getframe(1))


def _trace(waiting: Waiting, on_step: OnStep) -> None:
    frame, callee, thread = waiting
    if not _is_free(frame):
        return  # a debugger has it
    frame.f_trace = _Tracer(on_step, _marker_of(frame))
    if thread is not None:
        inner = sys._current_frames().get(thread)
        callee = None
        while inner and inner is not frame:  # a generator comes back without ending
            callee = callee if inner.f_code.co_flags & _YIELDS else inner
            inner = inner.f_back
    if callee:
        _trace_again_after(callee)
    elif thread is not None:
        frame.f_trace_opcodes = True
        if not memory.trace_thread(thread, _on_call):
            frame.f_trace_opcodes = False


def _is_free(frame: FrameType) -> bool:
    return frame.f_trace is None or type(frame.f_trace) in (_Tracer, _EndOfCall)


def _marker_of(frame: FrameType) -> "_EndOfCall | None":
    current = frame.f_trace
    found = current.marker if type(current) is _Tracer else current
    return found if type(found) is _EndOfCall else None


def _trace_again_after(callee: FrameType) -> None:
    if type(callee.f_trace) is _Tracer:
        callee.f_trace.marker = callee.f_trace.marker or _EndOfCall()
    elif callee.f_trace is None:
        callee.f_trace = _EndOfCall()


def _next_to_run(frame: FrameType | None) -> list[FrameType]:
    """List the chosen ones among this frame and those that get to run without its ending."""
    found = []
    while frame:
        found += [frame] * (type(frame.f_trace) is _Tracer)
        frame = frame.f_back if frame.f_code.co_flags & _YIELDS else None
    return found


def _trace_if_needed(innermost: FrameType | None) -> None:
    if sys.gettrace() in (None, _on_call):
        chosen = _next_to_run(innermost)
        for frame in chosen:
            frame.f_trace_opcodes = True
        sys.settrace(_on_call if chosen else None)


def _on_call(frame: FrameType, event: str, argument: object) -> None:
    """Serve as the thread's tracer, and stop tracing for as long as a call runs."""
    if frame.f_globals is globals():
        return
    if not frame.f_code.co_flags & _YIELDS:
        for caller in _next_to_run(frame.f_back):
            caller.f_trace_opcodes = False  # a debugger that takes it over knows no such event
            _trace_again_after(frame)
    _trace_if_needed(frame)


class _Tracer:
    """Reports the instructions of one frame on 3.11, until that has declined very many."""

    def __init__(self, on_step: OnStep, marker: "_EndOfCall | None") -> None:
        self.marker = marker
        self._on_step = on_step
        self._steps = 0

    def __call__(self, frame: FrameType, event: str, argument: object) -> None:
        self._steps += 1
        if event == "return":
            frame.f_trace_opcodes = False
            _trace_if_needed(frame.f_back)
        elif self._steps > _MOST_TRACED_STEPS:
            frame.f_trace, frame.f_trace_opcodes = self.marker, False
            _trace_if_needed(frame)
        elif event == "opcode":
            try:
                self._on_step(frame, frame.f_lasti // 2)
            except BaseException:
                frame.f_trace_opcodes = False
                _displaced[id(frame)] = self.marker
                raise
            finally:
                # 3.11 writes the copy of the variables back, so it must be a fresh one.
                frame.f_locals  # noqa: B018


class _EndOfCall:
    """Sits in the `f_trace` of a frame, is dropped when that ends, and then traces the caller."""

    def __call__(self, *event: object) -> None:
        return None

    def __del__(self, _is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not _is_finalizing():
            _trace_if_needed(sys._getframe().f_back)
