"""Keeps debugpy from suspending rewire's threads, so that a save lands at a breakpoint."""

from __future__ import annotations

import sys
from _thread import _local as local
from _thread import get_ident
from collections import deque

from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import FrameType
    from typing import Any

    from rewire.extension import Host

_MOST_FRAMES = 32
_THREAD_STARTERS = ("threading", "_pydev_bundle.pydev_monkey")


class _Stops(local):
    """Where one thread has stopped, and where it is not to."""

    def __init__(self) -> None:
        self.last: tuple[int, int] | None = None  # the id of a frame, and its line
        self.line_begun: int | None = None
        self.repeat: tuple[int, int] | None = None
        self.frames_left: deque[FrameType] = deque(maxlen=_MOST_FRAMES)

    def skips(self, frame: FrameType) -> bool:
        return frame in self.frames_left or self.repeat == (id(frame), frame.f_lineno)


class DebugpyPlugin(Plugin):
    """Leaves rewire's threads out of those that a stop suspends, and steps through a switch."""

    def activate(self, host: Host) -> None:
        self._host = host
        self._stops = _Stops()
        host.when_imported("pydevd", self._patch)

    def _patch(self, pydevd: Any) -> None:
        self._pydevd = pydevd
        self._host.wrap(pydevd.pydevd_utils, "get_non_pydevd_threads", _threads_of_the_program)
        self._host.wrap(pydevd.PyDB, "set_suspend", self._suspend)
        self._host.wrap(pydevd.PyDB, "do_wait_suspend", self._wait)
        self._host.on_switch(self._on_leaving, self._on_arrival)

    def _on_leaving(self, old: FrameType, line: int | None) -> None:
        stops = self._stops
        stops.frames_left.append(old)
        stops.line_begun = line if stops.last == (id(old), old.f_lineno) else None

    def _on_arrival(self, old: FrameType, new: FrameType) -> None:
        """Have a step go on in the new frame, which is not to stop again where the old one has."""
        stops, thread = self._stops, sys.modules["threading"].current_thread()
        stops.repeat = (id(new), stops.line_begun) if stops.line_begun else None
        state = getattr(thread, "additional_info", None)
        if state and state.pydev_step_stop is old:
            state.pydev_step_stop = new
            self._pydevd.get_global_debugger().set_trace_for_frame_and_parents(thread.ident, new)

    def _suspend(self, original: Any, debugger: Any, thread: Any, *args: Any, **kwargs: Any) -> Any:
        frame: FrameType | None = sys._getframe()
        while frame and not _is_of_the_program(frame):
            frame = frame.f_back
        if frame and thread.ident == get_ident() and self._stops.skips(frame):
            return None
        return original(debugger, thread, *args, **kwargs)

    def _wait(
        self, original: Any, debugger: Any, thread: Any, frame: FrameType, *args: Any, **kwargs: Any
    ) -> Any:
        stops = self._stops
        if frame in stops.frames_left and args[:1] == ("return",) and frame.f_back:
            frame = frame.f_back  # the new frame has returned, and so has the call
        is_skipped = stops.skips(frame)
        if frame not in stops.frames_left:
            stops.last, stops.repeat = (id(frame), frame.f_lineno), None
        return None if is_skipped else original(debugger, thread, frame, *args, **kwargs)


def _is_of_the_program(frame: FrameType) -> bool:
    return not str(frame.f_globals.get("__name__")).startswith(("rewire.", "_pydev", "pydevd"))


def _threads_of_the_program(original: Callable[[], list[Any]]) -> list[Any]:
    frames, main = sys._current_frames(), sys.modules["threading"].main_thread()
    return [each for each in original() if each is main or not _is_ours(frames.get(each.ident))]


def _is_ours(frame: FrameType | None) -> bool:
    """Tell whether the function that a thread was started with is rewire's."""
    first = ""
    while frame:
        if (name := frame.f_globals.get("__name__")) not in _THREAD_STARTERS:
            first = str(name)
        frame = frame.f_back
    return first.startswith("rewire.")
