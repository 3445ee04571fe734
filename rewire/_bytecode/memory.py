"""Reads and writes, through ctypes, the few fields of frames, code and threads that Python hides.

A wrong address would crash the program. So each field is found by looking for a known value in an
object of our own, and is then tried out on another. Where that fails, `is_available` says so, and
nothing else here may be called.
"""

import sys
from _thread import get_ident
from collections.abc import Callable, Iterator
from functools import cache
from itertools import accumulate, chain, compress, repeat, takewhile, tee
from operator import attrgetter
from types import CodeType, FrameType
from typing import Any

from rewire._bytecode import shapes
from rewire._bytecode.ops import PY313, PY314

_WORDS_OF_A_THREAD_SEARCHED = 24
_T_OBJECT_EX = 16  # of structmember.h: a field that holds an object or is empty


class _Fields:
    """The offsets of the fields. Making one raises unless all of them behave as expected."""

    def __init__(self) -> None:
        import ctypes

        self.ctypes = ctypes
        self.word = ctypes.sizeof(pointer := ctypes.c_void_p)
        if object.__basicsize__ != 2 * self.word:  # a free-threaded build, for one
            raise LookupError("objects have an unknown header")
        self._set_member = self.function(
            "PyMember_SetOne", ctypes.c_int, pointer, pointer, ctypes.py_object
        )

        class Member(ctypes.Structure):
            """A PyMemberDef for the field at an address."""

            _fields_ = (
                ("name", ctypes.c_char_p),
                ("type", ctypes.c_int),
                ("offset", ctypes.c_ssize_t),
                ("flags", ctypes.c_int),
                ("doc", ctypes.c_char_p),
            )

        self._member = ctypes.pointer(Member(b"field", _T_OBJECT_EX))
        self.table = self._find_exception_table()
        self.slots = self._find_slots(_ended_frame(argument := object()), argument)
        self._check_stack(object())

    def _find_exception_table(self) -> int:
        first, second = (bytes([128, 0, 0, depth]) for depth in (0, 2))
        code = _ended_frame.__code__.replace(co_exceptiontable=first)
        offset = self.offset_of(id(code.co_exceptiontable), id(code), CodeType.__basicsize__)
        self.store(id(code) + offset, second)
        if code.co_exceptiontable is not second:
            raise LookupError("an exception table cannot be replaced")
        return offset

    def _find_slots(self, frame: FrameType, argument: object) -> int:
        """Search a frame that has ended, whose data must lie inside the object itself."""
        start, end = self.frame_data(frame), id(frame) + frame.__sizeof__()
        if not id(frame) < start < end:
            raise LookupError("the data of a frame was not found")
        return self.offset_of(id(argument), start, end - start)

    def _check_stack(self, item: object) -> None:
        """Look for a local and an iterator where they must be in this running frame."""
        frame, iterator = sys._getframe(), iter([item])
        names = shapes.slot_names(frame.f_code)
        for _ in iterator:
            for slot, value in (names.index("item"), item), (len(names), iterator):
                if self.read(self.slot(frame, slot)) != id(value):
                    raise LookupError("the slots of a frame are laid out otherwise")
        del frame  # or the frames above would be kept until a collection

    def function(self, name: str, result: Any, *arguments: Any) -> Any:
        """Bind a function anew, since the program may set other types on the shared one."""
        return self.ctypes.PYFUNCTYPE(result, *arguments)((name, self.ctypes.pythonapi))

    def read(self, address: int) -> int:
        return self.ctypes.c_void_p.from_address(address).value or 0

    def offset_of(self, value: int, start: int, size: int) -> int:
        for offset in range(0, size, self.word):
            if self.read(start + offset) == value:
                return offset
        raise LookupError("a field of the interpreter was not found")

    def frame_data(self, frame: FrameType) -> int:
        return self.read(id(frame) + object.__basicsize__ + self.word)  # it follows `f_back`

    def slot(self, frame: FrameType, index: int) -> int:
        return self.frame_data(frame) + self.slots + index * self.word

    def store(self, address: int, value: object) -> None:
        """Exchange a reference in one call of C, which no thread or signal can come between."""
        self._set_member(address, self._member, self.ctypes.py_object(value))


def _ended_frame(argument: object) -> FrameType:
    return sys._getframe()


@cache
def _fields() -> Any:
    """Return the fields, or None. From 3.14 a frame's slots hold more than plain pointers."""
    if PY314:
        return None
    try:
        return _Fields()
    except Exception:  # also where ctypes is missing, or an audit hook forbids it
        return None


def is_available() -> bool:
    return _fields() is not None


def set_exception_table(code: CodeType, table: bytes) -> None:
    """Change the handlers of code that may be running. The interpreter reads them at each raise."""
    fields = _fields()
    fields.store(id(code) + fields.table, table)


def set_constant(code: CodeType, index: int, value: object) -> None:
    """Change a constant of code that may be running."""
    fields, constants = _fields(), code.co_consts
    offset = fields.offset_of(id(constants[index]), id(constants), constants.__sizeof__())
    fields.store(id(constants) + offset, value)


def stack_addresses(frame: FrameType) -> Iterator[int]:
    """Yield the frame's stack from the bottom. What lies above its top must not be followed."""
    fields, code = _fields(), frame.f_code
    bottom = fields.slot(frame, len(shapes.slot_names(code)))
    return (fields.read(bottom + n * fields.word) for n in range(code.co_stacksize))


def stack_values(frame: FrameType, start: int, stop: int) -> list[Any]:
    """Return a slice of the stack, from the bottom, of a frame that holds `stop` values."""
    bottom = len(shapes.slot_names(frame.f_code))
    return slot_values(frame, range(bottom + start, bottom + stop))


def slot_values(frame: FrameType, slots: range | tuple[int, ...]) -> list[Any]:
    """Return what the slots hold, and raise ValueError for an empty one."""
    fields = _fields()
    return [fields.ctypes.py_object.from_address(fields.slot(frame, n)).value for n in slots]


def forget_locals(frame: FrameType) -> None:
    """Have a frame that only waits for its continuation let go of its variables."""
    fields, code = _fields(), frame.f_code
    for slot, name in enumerate(code.co_varnames):
        if name not in code.co_cellvars:
            fields.store(fields.slot(frame, slot), None)


def store_locals(frame: FrameType) -> None:
    """Write back what a debugger has assigned in `f_locals`, which before 3.13 is a copy."""
    if not PY313:
        fields = _fields()
        fields.function("PyFrame_LocalsToFast", None, fields.ctypes.py_object, fields.ctypes.c_int)(
            frame, 0
        )


def _ignore_event(*event: object) -> None:
    return None


@cache
def _thread_fields() -> tuple[int, int, int] | None:
    """Find a thread's identifier and the C function that calls its tracer, and that function."""
    fields = _fields()
    own = fields.function("PyThreadState_Get", fields.ctypes.c_void_p)()
    size, before = _WORDS_OF_A_THREAD_SEARCHED * fields.word, sys.gettrace()
    try:
        sys.settrace(_ignore_event)
        # The C function stands two fields before the tracer itself.
        at_function = fields.offset_of(id(_ignore_event), own, size) - 2 * fields.word
        trampoline = fields.read(own + at_function)
        sys.settrace(None)
        if not trampoline or fields.read(own + at_function):
            return None
        return fields.offset_of(get_ident(), own, size), at_function, trampoline
    except LookupError:
        return None
    finally:
        sys.settrace(before)


def trace_thread(ident: int, tracer: Callable[..., Any]) -> bool:
    """Do `sys.settrace(tracer)` for a thread, unless it has another tracer. 3.11 needs this."""
    fields, found = _fields(), _thread_fields()
    if found is None:
        return False
    at_ident, at_function, trampoline = found
    ctypes, word = fields.ctypes, fields.word
    pointer = ctypes.c_void_p

    def field_of(states: Iterator[int], offset: int) -> Iterator[int | None]:
        return map(attrgetter("value"), map(pointer.from_address, map(offset.__add__, states)))

    interpreter = fields.function("PyInterpreterState_Get", pointer)()
    first = map(fields.function("PyInterpreterState_ThreadHead", pointer, pointer), [interpreter])
    following = fields.function("PyThreadState_Next", pointer, pointer, pointer)
    states, idents, tracers = tee(
        takewhile(bool, accumulate(chain(first, repeat(0)), following)), 3
    )
    keys = zip(field_of(idents, at_ident), field_of(tracers, at_function + 2 * word), strict=True)
    chosen = compress(states, map({(ident, None), (ident, id(tracer))}.__contains__, keys))
    set_trace = fields.function(
        "_PyEval_SetTrace", ctypes.c_int, pointer, pointer, ctypes.py_object
    )
    # One loop in C, so that no thread can end between being found and being changed.
    return bool(list(map(set_trace, chosen, repeat(trampoline), repeat(tracer))))
