"""Describes a paused error for the log: its traceback, and the variables of its frame."""

import reprlib
import traceback
from types import FrameType, FunctionType, TracebackType
from typing import Any

from rewire._bytecode import derive, shapes
from rewire._model import raw
from rewire._model.events import Variable
from rewire._own_imports import is_ours
from rewire._runtime.tracebacks import BEFORE_AN_EDIT, Position, position_of

_MOST_VARIABLES = 12
_WIDEST_VALUE = 100
_WIDEST_LINE = 500
_MOST_FRAMES = 30


def stack_of(frame: FrameType, offset: int, last: FrameType | None) -> list[tuple[FrameType, int]]:
    """List the program's frames from this one out to `last`, each with its `f_lasti`."""
    found = [(frame, offset)]
    while frame is not last and frame.f_back:
        # Its caller only waits for it: an old frame that has handed over, or one that forwards.
        is_waited_for = derive.is_continuation(frame.f_code) or _is_dispatcher(frame)
        frame = frame.f_back
        if not (is_waited_for or _is_ours(frame)):
            found.append((frame, frame.f_lasti))
    while len(found) > 1 and found[-1][0].f_globals.get("__name__") in ("runpy", "__main__"):
        if shapes.label(found[-1][0].f_code):
            break
        found.pop()  # what started rewire
    return found


def _is_ours(frame: FrameType) -> bool:
    name = frame.f_globals.get("__name__")
    return _is_dispatcher(frame) or (type(name) is str and is_ours(name))


def _is_dispatcher(frame: FrameType) -> bool:
    return frame.f_code.co_name == "__execute__"


def line_at(frame: FrameType, offset: int) -> int:
    code = frame.f_code
    lines = (line for start, end, line in code.co_lines() if start <= offset < end)
    return next(lines, None) or code.co_firstlineno


def position(frame: FrameType, offset: int) -> Position:
    return position_of(frame, offset, line_at(frame, offset))


def traceback_text(
    stack: list[tuple[FrameType, int]], error: BaseException, inner: TracebackType | None
) -> str:
    """Format the error as Python would if it ended the program. `inner` is what it has left."""
    summary = traceback.TracebackException(type(error), error, error.__traceback__)
    below = list(traceback.walk_tb(inner))
    entries = [(frame.f_code.co_name, position(frame, offset)) for frame, offset in stack[::-1]]
    frames = [
        traceback.FrameSummary(at.file + BEFORE_AN_EDIT * at.is_edited, at.line, name, line=at.text)
        for name, at in entries
        if not at.file.startswith("<frozen importlib")
    ]
    frames += summary.stack[len(summary.stack) - len(below) :]
    summary.stack = traceback.StackSummary.from_list(frames[-_MOST_FRAMES:])
    lines = "".join(summary.format()).split("\n")
    return "\n".join(_shortened(line, _WIDEST_LINE) for line in lines)


def variables_of(frame: FrameType, first: set[str]) -> tuple[Variable, ...]:
    """Describe the frame's variables, beginning with those named in `first`."""
    values = {
        name: value
        for name, value in list(frame.f_locals.items())
        if type(name) is str and not name.startswith(("__", "."))
    }
    if frame.f_locals is frame.f_globals:  # of a module, only its data
        values = {name: value for name, value in values.items() if not _is_definition(value)}
    names = sorted(values, key=lambda name: name not in first)[:_MOST_VARIABLES]
    return tuple(Variable(name, short_repr(values[name])) for name in names)


def _is_definition(value: object) -> bool:
    return raw.is_module(value) or raw.is_a(value, type) or type(value) is FunctionType


class _Repr(reprlib.Repr):
    """Shows little of large containers, and survives a `__repr__` that raises."""

    def repr1(self, x: Any, level: int) -> str:
        try:
            kinds: tuple[Any, ...] = dict, list, set
            for kind in kinds:
                if raw.is_a(x, kind) and type(x) is not kind and kind.__len__(x) > self.maxlist:
                    return f"<{raw.name_of(type(x))} of {kind.__len__(x)} items>"
            if raw.is_exactly(x, bytes, bytearray):
                x = x[:_WIDEST_VALUE]
            if raw.class_attribute(type(x), "__repr__") is object.__repr__ and level > 1:
                attributes = list(raw.own_dict(x).items())[: self.maxlist]
                shown = (f"{name}={self.repr1(value, 1)}" for name, value in attributes)
                return f"<{' '.join([raw.name_of(type(x)), *shown])}>"
            return super().repr1(x, level)
        except (Exception, SystemExit) as error:
            return f"<{raw.name_of(type(x))}, whose repr raised {raw.name_of(type(error))}>"

    def repr_instance(self, x: Any, level: int) -> str:
        return _shortened(repr(x), _WIDEST_VALUE)


def short_repr(value: object) -> str:
    shortener = _Repr()
    shortener.maxlevel, shortener.maxstring = 2, _WIDEST_VALUE
    text = shortener.repr(value)
    return _shortened(" ".join(text.split()) if "\n" in text else text, _WIDEST_VALUE)


def _shortened(text: str, width: int) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."
