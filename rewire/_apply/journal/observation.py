"""Watches the user's code as it runs in a reload, through the profiling hook of that thread."""

import builtins
import gc
import io
import sys
import time
from _thread import get_ident
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from time import perf_counter
from types import BuiltinFunctionType, CoroutineType, FrameType, FunctionType, GeneratorType
from typing import Any

from rewire._apply.journal.effects import may_touch_the_world
from rewire._apply.journal.pending_signatures import PendingSignatures
from rewire._apply.journal.writes import Write, WriteTracker
from rewire._bytecode.shapes import OPTIMIZED, SUSPENDS
from rewire._model import raw

thread_time = getattr(time, "thread_time", perf_counter)  # Pyodide has none

_OUR_PLUGINS = ("rewire._extension", "rewire._integrations")
_RELEASING = ("__exit__", "release", "__del__")
# These are most of all calls, and are judged at a glance.
_IMMUTABLE = frozenset(map(id, (str, bytes, int, tuple, frozenset)))
_CONTAINERS = frozenset(map(id, (list, dict, set)))
_PURE_BUILTINS = frozenset(map(id, (len, isinstance, issubclass, getattr, hasattr, any, all)))
_IMPORT_MACHINERY = "<frozen importlib._bootstrap>"


class Abandoned(BaseException):
    """Stops a trial before it does what cannot be taken back."""


class Observation:
    """Learns what some code stores into old objects, and whether it does anything else.

    A trial is stopped before it does something else. Other code goes on, unobserved from then on.
    """

    def __init__(
        self, seconds: float, signatures: PendingSignatures | None = None, *, is_trial: bool
    ) -> None:
        self._signatures = signatures
        self._code_reader: FrameType | None = None  # a frame that may read a `__code__`
        self._installed = ExitStack()
        self.tracker = WriteTracker()
        self.writes: list[Write] = []
        self.obstacle = ""
        """Why `writes` is not all that the code did, or would have done."""
        self.has_imported = False
        self.files_read: list[object] = []
        """The names under which files were opened, as far as the code has read them."""
        self.has_logged = False
        """Whether the obstacle came as the code gave a warning, or wrote to a log."""
        self.overhead = 0.0
        """The seconds that the observing has added, roughly."""
        self.class_bodies: dict[str, dict[str, Any]] = {}
        """What the body of each class statement bound, before its metaclass saw it."""
        self._seconds = seconds
        self._is_trial = is_trial
        self._deadline = self._earliest_deadline = 0.0
        self._importing: FrameType | None = None
        self._files: list[object] = []  # that the code has opened for reading
        self._caller: FrameType | None = None
        self._generators: dict[int, FrameType] = {}

    @contextmanager
    def observing(self, roots: Iterable[object] = ()) -> Iterator[None]:
        """Observe the block. `roots` are old objects that no global leads to."""
        self.tracker.add_roots(roots)
        previous = sys.getprofile()
        if previous is not None and not callable(previous):  # a profiler in C cannot be put back
            self.obstacle = "a profiler is running"
            if self._is_trial:
                raise Abandoned
            yield
            return
        self._deadline = thread_time() + self._seconds
        self._earliest_deadline = perf_counter() + self._seconds
        tracer, self._caller = sys.gettrace(), sys._getframe(2)
        with self._reading_allowed():
            sys.setprofile(self._on_event)
            try:
                yield
            finally:
                if self._is_trial and self._generators:
                    self._close_generators()
                self._caller = None
                sys.setprofile(previous)
                self._generators.clear()
                self._installed.close()
                if self._is_trial and self.obstacle:
                    sys.settrace(tracer)
                self.writes = self.tracker.writes()

    def _close_generators(self) -> None:
        """End what a trial leaves suspended, whose `finally` would run unobserved later on."""
        for each in gc.get_objects(0):
            kind = type(each)
            if kind is GeneratorType and each.gi_suspended:
                frame = each.gi_frame
            elif kind is CoroutineType and each.cr_suspended:
                frame = each.cr_frame
            else:
                continue
            if self._generators.get(id(frame)) is frame:
                self.obstacle = self.obstacle or "it leaves a generator under way"
                with suppress(Abandoned, Exception):
                    each.close()

    def undo(self) -> None:
        for write in reversed(self.writes):
            write.undo()

    def _on_event(self, frame: FrameType, event: str, argument: Any) -> None:
        if event == "c_return":
            return
        if frame is self._code_reader and event == "return":
            self._code_reader = None
            self._installed.close()
        if self._importing:
            if event == "return" and frame is self._importing:
                self._importing = None
        elif self.obstacle and not self._is_trial:
            self._installed.close()
            sys.setprofile(None)
        elif event == "call":
            if frame.f_code.co_flags & SUSPENDS:  # each of its steps comes here as a call
                if id(frame) in self._generators:
                    return
                self._generators[id(frame)] = frame
            started = perf_counter()
            self._on_call(frame)
            self.overhead += perf_counter() - started
        elif event == "return" and not frame.f_code.co_flags & OPTIMIZED:
            if raw.is_a(bound := frame.f_locals, dict) and bound is not frame.f_globals:
                self.class_bodies[frame.f_code.co_qualname] = dict(dict.items(bound))
        elif event == "c_call" and type(argument) is BuiltinFunctionType:
            kind = id(type(owner := argument.__self__))
            if kind in _IMMUTABLE or id(argument) in _PURE_BUILTINS:
                return
            is_new_container = kind in _CONTAINERS and not self.tracker.is_old(owner)
            if (not is_new_container or self._is_overdue()) and not _is_ours(frame):
                self._on_c_call(argument, frame)

    def _on_call(self, frame: FrameType) -> None:
        code = frame.f_code
        if code.co_filename == _IMPORT_MACHINERY and code.co_name == "_find_and_load":
            self._importing = frame  # a module stays imported, with all that it has done
            self.has_imported = True
        elif _is_ours(frame):
            if str(frame.f_globals["__name__"]).startswith(_OUR_PLUGINS):
                self._stop("a plugin follows it")
        elif self._is_overdue() and not _is_cleaning_up(frame):
            self._deadline += self._seconds  # for its `finally` blocks
            self._stop("it is slow")
        else:
            bound = frame.f_locals
            variables = [] if bound is frame.f_globals else list(bound.values())
            if self._is_trial and code.co_name == "__init__" and variables:
                if _has_unknown_finaliser(kind := type(variables[0])):
                    self._stop(f"it makes a `{raw.name_of(kind)}`, which has a finaliser")
            self.tracker.enter(frame, variables)
            if self._signatures and not self._code_reader and "__code__" in code.co_names:
                self._code_reader = frame
                self._installed.enter_context(self._signatures.installed())

    def _on_c_call(self, function: BuiltinFunctionType, frame: FrameType) -> None:
        owner = function.__self__
        self.tracker.before_method(owner, function.__name__, frame.f_code)
        if self._files and any(owner is file for file in self._files):
            return
        if function is io.open_code:
            return
        if self._is_own_file_for_reading(owner):
            self.files_read.append(getattr(owner, "name", None))
            return
        if id(type(owner)) not in _CONTAINERS and may_touch_the_world(function):
            self._stop(f"it calls `{function.__qualname__}`")
        elif function.__name__ not in _RELEASING and self._is_overdue():
            if not _is_cleaning_up(frame):
                self._deadline += self._seconds
                self._stop("it is slow")

    def _is_overdue(self) -> bool:
        # The thread's clock takes a system call, and cannot run ahead of the other one.
        return perf_counter() > self._earliest_deadline and thread_time() > self._deadline

    def _is_own_file_for_reading(self, file: Any) -> bool:
        if not raw.is_exactly(file, io.FileIO, io.BufferedReader) or self.tracker.is_old(file):
            return False
        return bool(file.closed or (not file.writable() and file.seekable()))

    def _stop(self, obstacle: str) -> None:
        self.obstacle = self.obstacle or obstacle
        if self._is_trial:
            # The interpreter drops a hook that raises, and the code may catch the error and go on.
            sys.settrace(self._observe_again)
            frame: FrameType | None = sys._getframe()
            while frame and frame is not self._caller:
                self.has_logged |= frame.f_globals.get("__name__") in ("logging", "warnings")
                frame.f_trace, frame = self._observe_again, frame.f_back
            raise Abandoned

    def _observe_again(self, frame: FrameType, event: str, argument: Any) -> None:
        if self._caller:
            sys.setprofile(self._on_event)

    @contextmanager
    def _reading_allowed(self) -> Iterator[None]:
        """Let `open` through for reading. The hook is not told the arguments of a call."""
        plain_open, thread = builtins.open, get_ident()

        def open_file(file: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
            if get_ident() != thread or self._importing:
                return plain_open(file, mode, *args, **kwargs)
            if not set(mode) <= set("rbt") or type(file) is int:
                self._stop("it writes a file")
            self.files_read.append(file)
            self._files.append(opened := plain_open(file, mode, *args, **kwargs))
            return opened

        holders = [vars(module) for module in (builtins, io) if vars(module)["open"] is plain_open]
        for holder in holders:
            holder["open"] = open_file if self._is_trial else plain_open
        try:
            yield
        finally:
            for holder in holders:
                if holder["open"] is open_file:
                    holder["open"] = plain_open


def _has_unknown_finaliser(cls: type) -> bool:
    """Those of the standard library only release what they took, and a trial takes nothing."""
    finaliser = raw.class_attribute(cls, "__del__")
    if type(finaliser) is not FunctionType:
        return False
    return str(finaliser.__module__).partition(".")[0] not in sys.stdlib_module_names


def _is_cleaning_up(frame: FrameType | None) -> bool:
    """Tell whether code is letting go of something, which an error now would leave held."""
    while frame and not _is_ours(frame):
        if frame.f_code.co_name in _RELEASING:
            return True
        frame = frame.f_back
    return False


def _is_ours(frame: FrameType) -> bool:
    name = frame.f_globals.get("__name__")
    return type(name) is str and name.startswith(("rewire.", "_rewire_own."))
