"""The gate: what the exit of rewritten code asks about exceptions and about continuations."""

import atexit
import builtins
import sys
from _thread import RLock
from collections.abc import Callable
from types import CodeType, FrameType, MethodType, TracebackType
from typing import Any
from weakref import ref

from rewire._bytecode import arming, derive, exits, memory, shapes, stepping

traceback_of: Callable[[BaseException], TracebackType | None]
traceback_of = BaseException.__dict__["__traceback__"].__get__


class Handover:
    """A frame's way into newer code: `start` takes its stack, top first, and gives the call."""

    __slots__ = ("slots", "start")

    def __init__(self, start: Callable[[list[Any]], Callable[[], Any]]) -> None:
        self.start = start
        self.slots: list[tuple[Any, ...]] = []

    def __call__(self, *slot: Any) -> "Handover":
        self.slots.append(slot)
        return self


class Leave(BaseException):
    """Raised in armed code to take its frame out. No handler of the program sees it."""


OnError = Callable[[FrameType, BaseException, TracebackType], Handover | None]


class Gate:
    """Decides for all armed code whether an exception goes on or the frame leaves."""

    def __init__(self) -> None:
        self.listeners: list[OnError] = []
        """They hear of each exception in armed code, until one of them gives a handover."""
        self.arms_new_code = False
        """Set where errors are not reported as they are raised, so that all code must be armed."""
        self._leaving: dict[int, Handover] = {}
        self._exits: dict[int, arming.Exit] = {}
        self._armed: set[int] = set()
        self._known: dict[int, ref[CodeType]] = {}
        self._lock = RLock()
        atexit.register(self._disarm_all)

    def install(self, namespace: dict[str, Any]) -> None:
        """Bind the gate where a function is pickled from, and for code run with other globals."""
        namespace[exits.GATE] = vars(builtins)[exits.GATE] = self

    def exit_of(self, code: CodeType) -> arming.Exit:
        if id(code) not in self._exits:
            self._exits[id(code)] = arming.Exit(code)
            self._remember(code)
        return self._exits[id(code)]

    def arm(self, code: CodeType) -> None:
        """Arm code whose namespace has the gate. Code without an exit is left as it is."""
        if exits.has_exit(code) and id(code) not in self._armed:
            with self._lock:
                exit = self._exits.get(id(code)) or arming.Exit(code)
                if not exit.is_armed:
                    memory.set_exception_table(code, exit.armed_table(code))
                    exit.is_armed = True
                self._remember(code)
                self._armed.add(id(code))

    def arm_with_nested(self, code: CodeType) -> None:
        self.arm(code)
        for inner in shapes.nested(code):
            self.arm_with_nested(inner)

    def after_fork(self) -> None:
        self._lock = RLock()

    def _remember(self, code: CodeType) -> None:
        key, known, analysed, armed = id(code), self._known, self._exits, self._armed

        def forget(_: object) -> None:
            known.pop(key, None)
            analysed.pop(key, None)
            armed.discard(key)

        if key not in known:
            known[key] = ref(code, forget)

    def _disarm_all(self) -> None:
        """Restore the tables, since finalisers may run code after the gate's name is cleared."""
        self.listeners.clear()
        for held in list(self._known.values()):
            if (code := held()) is not None and exits.awaits_of(code):
                if (exit := self.exit_of(code)).is_armed:
                    memory.set_exception_table(code, exit.unarmed_table())

    def leave(self, frame: FrameType, handover: Handover) -> Leave:
        """Return the exception that takes a frame to the handover."""
        self.arm(frame.f_code)
        self._leaving[id(frame)] = handover
        return Leave()

    def __contains__(self, error: BaseException) -> bool:
        """Tell a stub whether its frame is to leave."""
        frame = sys._getframe(1)
        if type(error) is Leave:
            return id(frame) in self._leaving
        try:
            entry = traceback_of(error)
            if entry is None or _is_observed_by_a_reload():
                return False
            if entry.tb_frame is frame:
                if entry.tb_lasti // 2 >= self.exit_of(frame.f_code).driver_at:
                    # The frame only waited for its continuation, which has an entry of its own.
                    BaseException.with_traceback(error, entry.tb_next)
                    return False
            for listener in self.listeners:
                if handover := listener(frame, error, entry):
                    self._leaving[id(frame)] = handover
                    return True
        except Exception:  # such as a RecursionError, which must not take the place of the error
            pass
        return False

    def __getitem__(self, result: object) -> Any:
        """Give a driver the continuation to call next, or None once `result` is the call's own."""
        if self._leaving and id(frame := sys._getframe(1)) in self._leaving:
            result = self._leaving.pop(id(frame))
            memory.forget_locals(frame)
            stepping.frame_has_left(frame)
        if type(result) is not Handover:
            return None
        if derive.is_continuation(sys._getframe(1).f_code):
            return result
        stack, result.slots = derive.carried_stack(result.slots), []
        return result.start(stack)

    def __reduce__(self) -> tuple[Any, ...]:
        # A function that is pickled by value must load where rewire is not installed.
        return tuple, ()


def _is_observed_by_a_reload() -> bool:
    """Tell whether a reload profiles this thread, and would take our work for the program's."""
    hook = sys.getprofile()
    return type(hook) is MethodType and hook.__func__.__module__.startswith("rewire.")


GATE = Gate()
