"""Tells whether an error would end its program, thread, task or worker process."""

import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from types import CodeType, FrameType, FunctionType
from typing import Any
from weakref import ref

from rewire._bytecode import shapes
from rewire._model import raw
from rewire._rescue import tasks
from rewire._rescue.blocks import Flight, Passage
from rewire._runtime import error_judges, lookup

# These catch an error only to print it as the last act of a thread or a process.
_ENDS = {
    ("threading", "Thread._bootstrap_inner"),
    ("multiprocessing.process", "BaseProcess._bootstrap"),
}
# The interpreter itself prints and drops what these raise.
_FINALISERS = {("weakref", "finalize.__call__")}
# From these special methods the interpreter, `hasattr` or `iter` takes an error as an answer.
_ANSWERS: dict[str, tuple[type, ...]] = {
    "__del__": (Exception,),
    **dict.fromkeys(("__getattr__", "__getattribute__", "__get__"), (AttributeError,)),
    **dict.fromkeys(("__getitem__", "__missing__"), (IndexError, KeyError)),
    **dict.fromkeys(("__len__", "__length_hint__"), (TypeError,)),
}
_MOST_REMEMBERED = 20_000
# How often a verdict that rests on values, such as that of a `with` block, must have come.
_TIMES_UNTIL_TRUSTED = 20

Kinds = type | frozenset[type]
"""The class of an error, or its classes if a clause on its way may have raised another."""
Key = tuple[int, int, Kinds]  # the id of a code object, an offset as `f_lasti`, and what arrives
HANDLED: Any = object()


class Handling:
    """Walks the stack for an error, and remembers how it has fared at each place.

    Memory only ever says that an error is handled. If that is wrong, the error is judged anew
    further out. Before any pause, all that depends on values is looked at afresh.
    """

    def __init__(self, is_end: Callable[[FrameType], bool]) -> None:
        """`is_end` marks further frames that an error is not to get out of."""
        self.known: dict[Key, Kinds] = {}
        """What leaves a frame for what arrives in it, or HANDLED."""
        self._is_end = is_end
        self._always_passing: set[Key] = set()
        self._times: Counter[tuple[Key, Kinds]] = Counter()
        self._codes: dict[int, ref[CodeType]] = {}

    def is_known_to_be_handled(self, frame: Any, offset: int, kinds: Any) -> bool:
        """Answer from memory. This runs for every error, so it does as little as it can."""
        known, code = self.known, frame.f_code
        while (kinds := known.get((id(code), offset, kinds))) is not HANDLED:
            if kinds is None or (frame := frame.f_back) is None:
                return False
            if code.co_flags & shapes.COROUTINE and not frame.f_code.co_flags & shapes.SUSPENDS:
                return False  # it is the first of a task, whose error goes to its waiters
            code, offset = frame.f_code, frame.f_lasti
        return True

    def would_end(self, frame: FrameType, offset: int, error: BaseException) -> bool:
        """Tell whether nothing would handle an error at `offset`, which is as `f_lasti`."""
        return self._escapes(frame, offset, Flight(error))

    def _escapes(self, frame: FrameType | None, offset: int, flight: Flight) -> bool:
        task = tasks.current()
        root = tasks.root_frame(task) if task else None
        while frame:
            if tasks.name_of(frame) in _ENDS:
                return True
            if (ends := error_judges.verdict_on(frame)) is not None:
                return ends
            onward = self._pass_through(frame, offset, flight)
            if onward is None:
                return False
            if self._is_end(frame):
                return True
            if frame is root:
                escapes_loop = partial(self._escapes_event_loop, root)
                return tasks.escapes(task, onward, self._pass_through, escapes_loop)
            frame, flight = frame.f_back, onward
            offset = frame.f_lasti if frame else 0
        return not _outlives_errors()

    def _pass_through(self, frame: FrameType, offset: int, flight: Flight) -> Flight | None:
        """Return what leaves the frame, or None if the error ends there."""
        key = id(frame.f_code), offset, _kinds_of(flight)
        if key in self._always_passing:
            return flight
        if self.known.get(key) is HANDLED:
            return None
        passage = Passage(frame, offset // 2, flight)
        is_handled = passage.is_handled or _is_an_answer(frame, flight.error)
        answer = HANDLED if is_handled else _kinds_of(passage.flight)
        if is_handled or not self._is_end(frame):
            self._watch(frame.f_code)
            self._times[key, answer] += 1
            if not passage.depends_on_values or self._times[key, answer] >= _TIMES_UNTIL_TRUSTED:
                self.known[key] = answer
            if not passage.depends_on_values and answer == key[2]:
                self._always_passing.add(key)
        return None if is_handled else passage.flight

    def _escapes_event_loop(self, root: FrameType | None, flight: Flight) -> bool:
        caller = tasks.caller_of_event_loop(root)
        return self._escapes(caller, caller.f_lasti if caller else 0, flight)

    def ignore(self, code: CodeType, offset: int, kind: type) -> None:
        """Count an error as handled at an instruction that never pauses and calls nothing."""
        self._watch(code)
        self.known[id(code), offset, kind] = HANDLED

    def _watch(self, code: CodeType) -> None:
        if len(self._times) + len(self.known) > _MOST_REMEMBERED:
            self.forget()
        if id(code) not in self._codes:  # another may get its id
            self._codes[id(code)] = ref(code, lambda _: self.forget())

    def forget(self) -> None:
        for memory in self.known, self._always_passing, self._times, self._codes:
            memory.clear()


def _kinds_of(flight: Flight) -> Kinds:
    return flight.others | {type(flight.error)} if flight.others else type(flight.error)


def _outlives_errors() -> bool:
    """Tell whether the bottom of this stack is a prompt or an exit handler."""
    threading = sys.modules.get("threading")
    main = threading and threading.main_thread()
    if threading and main and main.ident != threading.get_ident():
        return False
    return hasattr(sys, "ps1") or bool(sys.flags.inspect) or bool(main and not main.is_alive())


def _is_an_answer(frame: FrameType, error: BaseException) -> bool:
    """Tell whether C code may catch the error as it leaves the frame."""
    code, kind = frame.f_code, type(error)
    if tasks.name_of(frame) in _FINALISERS or issubclass(kind, _ANSWERS.get(code.co_name, ())):
        return True
    if issubclass(kind, StopIteration | StopAsyncIteration):
        return code.co_name != "<module>"
    return issubclass(kind, AttributeError) and _is_a_getter(frame)


def _is_a_getter(frame: FrameType) -> bool:
    """Tell whether the frame computes an attribute of its first argument, as a property does."""
    code = frame.f_code
    if code.co_argcount != 1:
        return False
    for cls in raw.mro(type(lookup.names_of(frame)(code.co_varnames[0]))):
        for value in raw.class_dict(cls).values():
            if type(value) is FunctionType:
                continue
            getters = [value.fget] if raw.is_a(value, property) else []
            if raw.class_attribute(type(value), "__get__") is not raw.MISSING:
                getters += raw.own_dict(value).values()
            for getter in getters:
                while (inner := raw.own_dict(getter).get("__wrapped__")) is not None:
                    getter = inner
                if type(getter) is FunctionType and getter.__code__.co_qualname == code.co_qualname:
                    return True
    return False
