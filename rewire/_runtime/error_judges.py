"""Holds the plugins' word on which errors end a program."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import FrameType

judges: list[Callable[[FrameType], bool | None]] = []


def verdict_on(frame: FrameType) -> bool | None:
    """Tell whether an error that reaches a frame ends the program, or None if no plugin knows."""
    return next((ends for judge in judges if (ends := judge(frame)) is not None), None)
