"""Sparing the calls that were under way when an edit took away what they use.

A loop that sleeps through a save wakes up in old code. If the save renamed a function, dropped an
import or added a parameter, the rest of that pass would crash. So until such calls have ended or
switched, the names stay bound, and the functions still take the old arguments from them.
"""

from __future__ import annotations

import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from types import CodeType, FrameType, FunctionType
from typing import Any
from weakref import ref

from rewire._bytecode import derive, shapes
from rewire._model import raw
from rewire._runtime import plain_calls
from rewire._runtime.atomic import Call, perform
from rewire._runtime.frames import all_working_frames, undecided_frames, working_frames
from rewire._runtime.members import Member

_SECONDS_BETWEEN_LOOKS = 0.02
_PREFIXES = {"generator": "gi", "coroutine": "cr", "async_generator": "ag"}

_periods: list[OldCallPeriod] = []
_lock = threading.RLock()


class KeptForOldCalls(ABC):
    """Something kept for old callers. Each method gives the stores that do it."""

    @abstractmethod
    def grant(self) -> list[Call]: ...

    @abstractmethod
    def withdraw(self) -> list[Call]: ...

    def is_needed(self) -> bool:
        """Tell whether it is still gone, and not brought back by a later edit."""
        return True


class KeptName(KeptForOldCalls):
    """A deleted global or class attribute that stays bound for old calls."""

    def __init__(self, holder: Any, name: str, value: object, members: list[Member]) -> None:
        self.holder, self.name, self.value, self.members = holder, name, value, members
        self._is_class = type(holder) is not dict

    def _current(self) -> Any:
        attributes = raw.class_dict(self.holder) if self._is_class else self.holder
        return attributes.get(self.name, raw.MISSING)

    def grant(self) -> list[Call]:
        store = type.__setattr__ if self._is_class else dict.__setitem__
        revived = [(setattr, member, "deleted", False) for member in self.members]
        return [(store, self.holder, self.name, self.value), *revived]

    def withdraw(self) -> list[Call]:
        calls: list[Call] = [(setattr, member, "deleted", True) for member in self.members]
        if self._current() is self.value:
            delete = type.__delattr__ if self._is_class else dict.__delitem__
            calls.append((delete, self.holder, self.name))
        return calls

    def is_needed(self) -> bool:
        return self._current() is raw.MISSING


class KeptSignature(KeptForOldCalls):
    """A function's old parameters, which still serve the calls that old code makes."""

    def __init__(self, period: OldCallPeriod, function: FunctionType, old: FunctionType) -> None:
        self.period, self.function, self.old = period, function, old
        self.new = function

    def grant(self, code: CodeType | None = None) -> list[Call]:
        self.new = clone(self.function, code or self.function.__code__)
        code = self.new.__code__
        return [(setattr, self.function, "__code__", derive.relay(code, code.co_freevars, self))]

    def withdraw(self) -> list[Call]:
        return [(setattr, self.function, "__code__", self.new.__code__)]

    def __call__(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self.period.is_called_by_old_code(sys._getframe(2)):
            return self.old(*args, **kwargs)
        self.period.end_if_due()
        return self.new(*args, **kwargs)


class OldCallPeriod:
    """The time from a commit until the calls that were under way have ended or switched."""

    def __init__(self) -> None:
        self.kept: list[KeptForOldCalls] = []
        # For the flag and descriptor of each version of the callers, whether it is an old one.
        self.callers: dict[tuple[str, str], bool] = {}
        self.plain_callers: set[int] = set()  # by the id of their code
        self.suspended: list[ref[Any]] = []  # generators and coroutines in old code
        self._next_look = 0.0

    def is_called_by_old_code(self, frame: FrameType) -> bool:
        callers = working_frames(frame, also=self.plain_callers)
        verdicts = (self._is_old(each.f_code) for each in callers)
        return next((verdict for verdict in verdicts if verdict is not None), False)

    def _is_old(self, code: CodeType) -> bool | None:
        label = shapes.label(code)
        return self.callers.get(label) if label else id(code) in self.plain_callers or None

    def old_calls(self, leaving: FrameType | None = None) -> Iterator[FrameType]:
        frames = [*all_working_frames(), *(_waiting_frame(held()) for held in self.suspended)]
        frames += [frame for frame, _ in plain_calls.running()] if self.plain_callers else []
        return (
            each for each in frames if each and each is not leaving and self._is_old(each.f_code)
        )

    def _may_turn_out_old(self) -> bool:
        """Tell whether a dispatcher may have chosen old code before the commit, and not run it."""
        return any(self._is_old(each.f_code) is not None for each in undecided_frames())

    def begin(self, patience: float) -> bool:
        """Start the period once the kept are granted. False if it ends within `patience`."""
        with _lock:
            _periods.append(self)
        deadline = time.monotonic() + patience
        while not self.end_if_idle() and time.monotonic() < deadline:
            time.sleep(0.001)
        return self in _periods

    def end_if_due(self) -> None:
        if time.monotonic() >= self._next_look:
            self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
            self.end_if_idle()

    def end_if_idle(self, leaving: FrameType | None = None) -> bool:
        if self._may_turn_out_old() or any(self.old_calls(leaving)):
            return False
        if not _lock.acquire(blocking=False):
            return False
        try:
            if self in _periods:
                _periods.remove(self)
                perform(call for item in self.kept for call in item.withdraw())
        finally:
            _lock.release()
        return True


def frame_is_leaving(frame: FrameType) -> None:
    for period in list(_periods):
        period.end_if_idle(frame)


@contextmanager
def set_aside() -> Iterator[None]:
    """Withdraw all that is kept, so that a reload finds things as the source has them."""
    with _lock:
        periods, _periods[:] = _periods[:], []
        perform(call for each in periods[::-1] for f in each.kept for call in f.withdraw())
    try:
        yield
    finally:
        with _lock:
            for period in periods:
                if period._may_turn_out_old() or any(period.old_calls()):
                    period.kept = [item for item in period.kept if item.is_needed()]
                    perform(call for item in period.kept for call in item.grant())
                    _periods.append(period)


def clone(function: FunctionType, code: CodeType) -> FunctionType:
    twin = FunctionType(
        code, function.__globals__, function.__name__, function.__defaults__, function.__closure__
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def _waiting_frame(generator: Any) -> FrameType | None:
    """Return a suspended generator's frame, unless it only waits for a continuation."""
    if generator is None:
        return None
    prefix = _PREFIXES[type(generator).__name__]
    awaited = getattr(generator, "gi_yieldfrom" if prefix == "gi" else f"{prefix}_await")
    if getattr(generator, f"{prefix}_running") and prefix != "ag":
        return None  # the threads' stacks show it
    if inner := _PREFIXES.get(type(awaited).__name__):
        if derive.is_continuation(getattr(awaited, f"{inner}_code")):
            return None
    frame: FrameType | None = getattr(generator, f"{prefix}_frame")
    return frame
