"""Keeps debugpy from suspending rewire's threads, so that a save lands at a breakpoint."""

from __future__ import annotations

import sys

from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import FrameType
    from typing import Any

    from rewire.extension import Host

_THREAD_STARTERS = ("threading", "_pydev_bundle.pydev_monkey")


class DebugpyPlugin(Plugin):
    """Leaves rewire's threads out of those that a stop suspends."""

    def activate(self, host: Host) -> None:
        host.when_imported(
            "_pydevd_bundle.pydevd_utils",
            lambda utils: host.wrap(utils, "get_non_pydevd_threads", _threads_of_the_program),
        )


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
