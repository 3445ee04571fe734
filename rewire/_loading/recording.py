"""Records an import as it runs: the statements, their times, and the functions that they call.

Markers and prologues reach only C code here, so that no tracer, profiler or debugger sees a frame.

While a body is being recorded, every unset flag holds RECORDER in place of None. A prologue then
tells it which function was called, and falls through. That slows each call, so a statement that
makes very many has the flags put back, and counts as having called more than is known.
"""

from __future__ import annotations

import marshal
from _collections import defaultdict  # type: ignore[import-not-found]
from _functools import partial  # type: ignore[import-not-found]
from _operator import call, itemgetter
from _thread import _local
from _weakref import ref
from itertools import chain, cycle, repeat
from time import perf_counter

from rewire._bytecode.shapes import END_OF_MODULE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any

    # The time, the keys of the functions called since the last marker, and whether some are missing
    Mark = tuple[float, tuple[int, ...], bool]
    Flags = Iterable[tuple[dict[str, Any], Iterable[str]]]

CALLS_BETWEEN_CHECKS = 10_000
# A script that has made that many is at its work, and records fewer until its next import.
CALLS_BETWEEN_CHECKS_AT_WORK = 200
_NO_CALLS: tuple[tuple[int, ...], bool] = (), False

_missed: set[object] = set()  # calls of other threads, or None once the flags were put back
_does_nothing: Any = ().__init__  # type: ignore[misc]  # in C, and takes any arguments


class _ThreadState(_local):
    """What one thread records. A thread that never has imported has the class's values."""

    note_call: Callable[[object], None] = _missed.add
    calls: set[int] | None = None
    take_mark: Callable[[], Any]


_thread = _ThreadState()

note_call = property(partial(getattr, _thread, "note_call"))
"""The `__contains__` of whatever a flag holds: a prologue evaluates `key in flag`."""


class Recording(defaultdict):  # type: ignore[misc]
    """One run of a body: a Mark for each marker that it has passed, in order, by marker's key."""

    __slots__ = ("__weakref__", "_all_calls", "_packed", "_take_mark", "early_marks", "is_script")

    def __init__(self) -> None:
        if _thread.calls is None:
            calls = _thread.calls = set()
            _calls_of_the_first_thread[:] = _calls_of_the_first_thread or [calls]
            _thread.note_call = calls.add  # type: ignore[assignment]
            taken = map(tuple, repeat(calls)), map(bool, repeat(_missed))
            cleared = iter(calls.clear, 0), iter(_missed.clear, 0)
            _thread.take_mark = zip(iter(perf_counter, None), *taken, *cleared).__next__  # noqa: B905
        self._take_mark = _thread.take_mark
        super().__init__(self._take_mark)
        self.early_marks: tuple[tuple[int, Mark], ...] = ()
        """Those that nested recordings took, each with the key of the marker before it."""
        self.is_script = False
        self._packed = b""
        self._all_calls = _NO_CALLS

    def start(self) -> None:
        """Begin to record in this thread, inside whichever recording is under way in it."""
        global _starts
        _starts += 1
        _until_a_check.extend(repeat(type(None), CALLS_BETWEEN_CHECKS - len(_until_a_check)))
        mark, outer = self._take_mark(), None
        for held in _under_way[:]:
            other = held()
            if other is None or END_OF_MODULE in other:
                _forget(held)
                if other is not None:
                    other._pack()
            elif other._take_mark is self._take_mark:
                outer = other
        _calls_before_imports.update(mark[1])
        if outer and (mark[1] or mark[2]):  # our first marker would take its calls
            outer.early_marks += ((next(reversed(outer)), mark),)
        _under_way.append(ref(self))
        if not _is_armed:
            _arm()

    def marks(self) -> dict[int, Mark]:
        """Return the marks so far."""
        marks = dict(self)  # first, since another thread may be packing it
        return marshal.loads(self._packed) if self._packed else marks

    def mark(self, key: int) -> None:
        """Do what a marker does."""
        self[key]

    @property
    def is_finished(self) -> bool:
        return END_OF_MODULE in self or bool(self._packed)

    def all_calls(self) -> tuple[tuple[int, ...], bool]:
        """Return the keys of all functions that it has seen, and whether it has missed some."""
        marks = [*self.values(), *map(itemgetter(1), self.early_marks)]
        if self._packed:
            return self._all_calls
        calls = tuple(set(chain.from_iterable(map(itemgetter(1), marks))))
        misses_calls = any(map(itemgetter(2), marks))
        return (calls, misses_calls) if calls or misses_calls else _NO_CALLS

    def _pack(self) -> None:
        """Keep a finished recording in a tenth of the memory."""
        self._all_calls = self.all_calls()
        self._packed = marshal.dumps(dict(self))
        self.clear()

    def _arm_and_take_mark(self) -> Any:
        self.default_factory = self._take_mark  # type: ignore[misc]
        _missed.add(None)
        mark = self._take_mark()
        if not _is_armed:
            _arm()
        return mark


_under_way: list[ref[Recording]] = []
_starts = 0
_progress: object = None
_is_armed = False
_is_disabled = False
_awaits_start_up = False
_calls_before_imports: set[int] = set()
_calls_of_the_first_thread: list[set[int]] = []
_start_up_calls: set[int] = set()
_flag_sources: list[Callable[[], Flags]] = []


def _forget(held: ref[Recording]) -> None:
    # By identity: a reference compares as the dict that it points to.
    _under_way[:] = [other for other in _under_way if other is not held]


def use_flags(source: Callable[[], Flags]) -> None:
    """Say where the current flags of all watched modules are found, each with its namespace."""
    _flag_sources.append(source)


def unset_flag() -> object:
    """Return what a flag is to hold whose type has not changed."""
    return RECORDER if _is_armed else None


def is_set(namespace: dict[str, Any], flag: str) -> bool:
    """Tell whether the code that reads this flag has been replaced."""
    value = namespace.get(flag)
    return value is not None and value is not RECORDER


def _arm() -> None:
    """Have prologues report their calls."""
    global _is_armed
    if _is_disabled:
        _disarm()
    else:
        _is_armed = True
        _replace_flags(None, RECORDER)


def await_start_up() -> None:
    """Have prologues go on reporting their calls until `end_start_up`, however many there are."""
    global _awaits_start_up
    _awaits_start_up = True


def end_start_up() -> None:
    """Count the calls so far as a server's start-up, in the thread that has started it."""
    global _awaits_start_up
    _awaits_start_up = False
    _start_up_calls.update(_thread.calls or ())
    _take_start_up_calls()


def start_up_calls() -> set[int]:
    """Return the functions that ran as a server started, but for those of finished statements."""
    if _awaits_start_up:  # then all that has run counts
        _take_start_up_calls()
    return _start_up_calls


def _take_start_up_calls() -> None:
    others = (key for key in list(_missed) if type(key) is int)
    _start_up_calls.update(_calls_before_imports, *_calls_of_the_first_thread, others)
    for recording in (held() for held in _under_way[:]):
        if recording is not None and not recording.is_finished:  # as a script's is
            _start_up_calls.update(recording.all_calls()[0])


def arm_new_flags() -> None:
    """Bring the flags that a reload has made or restored in line with the others."""
    if _is_armed:
        _replace_flags(None, RECORDER)


def disable() -> None:
    """Keep unset flags at None from now on. Which functions a statement calls is then unknown."""
    global _is_disabled
    _is_disabled = True
    _disarm()


def _disarm() -> None:
    global _is_armed
    _is_armed = False
    _missed.add(None)
    for held in _under_way[:]:
        if (recording := held()) is not None:
            recording.default_factory = recording._arm_and_take_mark
    _replace_flags(RECORDER, None)


def _replace_flags(old: object, new: object) -> None:
    for source in _flag_sources:
        for namespace, flags in source():
            for flag in flags:
                if flag in namespace:
                    # One line without a call, so that no commit comes between read and store.
                    namespace[flag] = new if namespace[flag] is old else namespace[flag]


def _disarm_if_stalled() -> None:
    """Put the flags back if no marker has been passed since the last check."""
    global _progress
    recordings = [held() for held in _under_way]
    unfinished = [len(each) for each in recordings if each and END_OF_MODULE not in each]
    previous, _progress = _progress, (_starts, unfinished)
    if not _awaits_start_up and all(
        each.is_script or each.is_finished for each in recordings if each
    ):
        del _until_a_check[CALLS_BETWEEN_CHECKS_AT_WORK:]
    if not _awaits_start_up and (previous == _progress or not unfinished):
        _disarm()


# An endless stream of None, made in C, of which one item in very many comes from the check.
_until_a_check: list[Any] = []
_steps: Any = cycle((_until_a_check, [_disarm_if_stalled]))
_ticks = map(call, chain.from_iterable(_steps))


class _Recorder:
    """What an unset flag holds during a recording. It answers a prologue as None would."""

    __slots__ = ()
    __contains__ = note_call
    __execute__ = property(partial(next, _ticks))
    __switch__ = property(partial(next, map({None: _does_nothing}.get, _ticks)))

    def __reduce__(self) -> tuple[Any, ...]:
        # A function that is pickled by value must load where rewire is not installed.
        return type(None), ()


RECORDER = _Recorder()
