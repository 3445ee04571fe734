"""What a pause needs to know of asyncio: who waits for a task, and how to keep the others going."""

import functools
import sys
import time
from collections.abc import Callable
from types import FrameType, FunctionType, MethodType
from typing import Any

from rewire._model import raw
from rewire._rescue.blocks import Flight, suspended_frames

# Each paused task keeps its frames on the thread's stack.
_MOST_NESTED = 25


def current() -> Any:
    """Return the task that this thread is running, or None."""
    asyncio: Any = sys.modules.get("asyncio")
    loop = hasattr(asyncio, "current_task") and asyncio._get_running_loop()
    return asyncio.current_task(loop) if loop else None


def root_frame(task: Any) -> FrameType | None:
    return getattr(task.get_coro(), "cr_frame", None)


def caller_of_event_loop(frame: FrameType | None) -> FrameType | None:
    """Return the first frame outside the step of a task, and of any that is paused below it."""
    caller = frame.f_back if frame else None
    while frame:
        if name_of(frame) == ("asyncio.events", "Handle._run"):
            caller = frame.f_back
        frame = frame.f_back
    return caller


def name_of(frame: FrameType) -> tuple[object, str]:
    """Return the module and the qualified name of a frame's function."""
    return frame.f_globals.get("__name__"), frame.f_code.co_qualname


def escapes(
    future: Any,
    flight: Flight,
    pass_through: Callable[[FrameType, int, Flight], Flight | None],
    escapes_loop: Callable[[Flight], bool],
) -> bool:
    """Tell whether none of those who wait for a future would handle its error."""

    def onward(other: Any, flight: Flight) -> bool:
        for frame in suspended_frames(other.get_coro() if hasattr(other, "get_coro") else None):
            if (leaving := pass_through(frame, frame.f_lasti, flight)) is None:
                return False
            flight = leaving
        return escapes(other, flight, pass_through, escapes_loop)

    def lets_through(callback: Any) -> bool:
        asyncio = sys.modules["asyncio"]
        if type(callback) is functools.partial:  # `wait_for` wakes its caller, which then asks
            waiters = [each for each in callback.args if raw.is_a(each, asyncio.Future)]
            if getattr(callback.func, "__module__", None) == "asyncio.tasks" and waiters:
                return onward(waiters[0], flight)
            callback = callback.func
        owner = getattr(callback, "__self__", None)
        if raw.is_a(owner, asyncio.Task):
            return onward(owner, flight)
        if raw.is_a(owner, asyncio.TaskGroup):
            return onward(owner._parent_task, flight.also(ExceptionGroup))
        function = callback.__func__ if type(callback) is MethodType else callback
        if type(function) is not FunctionType:
            return True  # such as `running_tasks.discard`
        code = function.__code__
        if not str(function.__module__).startswith("asyncio."):
            return {"exception", "result"}.isdisjoint(code.co_names)
        if code.co_name == "_run_until_complete_cb":
            return escapes_loop(flight)
        # `gather` and `shield` pass it to a future of their own. `wait` leaves it to the program.
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        if "outer" not in cells:
            return False
        is_returned = "return_exceptions" in cells and cells["return_exceptions"].cell_contents
        return not is_returned and onward(cells["outer"].cell_contents, flight)

    return all(lets_through(callback) for callback, _ in future._callbacks or ())


class OtherTasks:
    """Runs the event loop from inside a paused task, so that the other tasks go on."""

    _nested = 0

    def __init__(self, task: Any) -> None:
        self._task, self._loop = task, task.get_loop()
        self._asyncio = sys.modules["asyncio"]
        self._cancellations = task.cancelling()
        self._was_stopping = getattr(self._loop, "_stopping", False)
        self.can_run = hasattr(self._loop, "_run_once") and OtherTasks._nested < _MOST_NESTED

    def run_for(self, seconds: float) -> None:
        if not self.can_run:
            time.sleep(seconds)
            return
        loop, registry = self._loop, self._asyncio.tasks
        due = len(loop._ready)
        timer = loop.call_later(seconds, int)
        registry._leave_task(loop, self._task)
        OtherTasks._nested += 1
        try:
            loop._run_once()
        except SystemExit as request:  # another task's, which must end the loop and not this task
            loop.call_soon(sys.exit, request.code)
            loop.stop()
        finally:
            OtherTasks._nested -= 1
            registry._enter_task(loop, self._task)
            timer.cancel()
            # The turn of the loop that this task is part of has counted what it will take out.
            loop._ready.extend([timer] * (due - len(loop._ready)))

    @property
    def is_task_unwanted(self) -> bool:
        """Whether the task has been cancelled, or its loop is to stop."""
        is_stopping = getattr(self._loop, "_stopping", False) and not self._was_stopping
        return bool(is_stopping or self._task.cancelling() > self._cancellations)
