"""A function through all its versions, and the choice of the code that serves a call of it."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable
from types import CellType, CodeType, FunctionType
from typing import Any
from weakref import ref

from rewire._bytecode import derive, shapes
from rewire._loading.recording import is_set
from rewire._model import raw
from rewire._model.deputies import acting_ident
from rewire._model.errors import NoSuchMethodError

_PATIENCE = 1.0


class Stage:
    """A batch whose statements are running: they call its new code, other threads the old."""

    def __init__(self) -> None:
        self.owner = threading.get_ident()
        self.started_threads: list[threading.Thread] = []
        self.committed = False
        self.over = threading.Event()
        self._deadline: float | None = None

    def shows_new_code(self) -> bool:
        me = acting_ident()
        return (
            self.committed
            or me == self.owner
            or any(thread.ident == me and thread.is_alive() for thread in self.started_threads)
        )

    def wait(self) -> None:
        """Hold up a thread that has come upon new code, but never for long in all."""
        self._deadline = self._deadline or time.monotonic() + _PATIENCE
        self.over.wait(max(self._deadline - time.monotonic(), 0))


class Executor:
    """One version of a member's code."""

    __slots__ = ("_bypass", "code", "convention", "flag")

    def __init__(self, code: CodeType) -> None:
        self.code = code
        self.flag = code.co_names[-1]
        self.convention = convention(code)
        self._bypass: CodeType | None = None

    def runnable(self, namespace: dict[str, Any]) -> CodeType:
        """Return code that will not forward again, so that a call takes one hop at the most."""
        if not is_set(namespace, self.flag):
            return self.code
        self._bypass = self._bypass or derive.bypass(self.code)
        return self._bypass


class Member:
    """One function through all its versions. Calling it picks the code that serves a call."""

    def __init__(
        self, descriptor: str, namespace: dict[str, Any], classes: list[ref[type]]
    ) -> None:
        self.descriptor = descriptor
        self.namespace = namespace
        self.classes = classes  # the live classes that it is a method of
        # Newest first, one for each shape: a closure that lacks a cell of the newest keeps the
        # last that it could follow. Empty as long as the imported code is the newest.
        self.executors: list[Executor] = []
        self.deleted = False
        self.successor: Any = None  # what took its place when it moved to another file
        # The stage, its executor or None for a deletion, and whether the member is new in it.
        self.staged: tuple[Stage, Executor | None, bool] | None = None
        self._codes: list[tuple[ref[CodeType], ref[CodeType] | None]] = []
        self.all_codes_known = False

    def __call__(self, caller: CodeType, cells: tuple[CellType, ...], args: tuple[Any, ...]) -> Any:
        """Return the function that does the work of a call that arrived in `caller`."""
        executors, deleted = self.executors, self.deleted
        if staged := self.staged:
            stage, executor, is_new = staged
            if is_new and not stage.shows_new_code():
                if inherited := self._inherited(caller, args):
                    return inherited
                stage.wait()
            if is_new or stage.shows_new_code():
                deleted = executor is None
                executors = [executor, *executors] if executor else executors
        if deleted:
            return self._replacement(caller, args)
        wanted = convention(caller)
        for executor in executors:
            if executor.convention == wanted:
                closure = self.closure_for(executor.code, caller, cells, args)
                if closure is not None:
                    return self._function(executor.runnable(self.namespace), caller, closure)
        if derive.is_forwarder(caller):
            return self._replacement(caller, args)
        return self._function(derive.bypass(caller), caller, cells)

    def closure_for(
        self, code: CodeType, caller: CodeType, cells: tuple[CellType, ...], args: tuple[Any, ...]
    ) -> tuple[CellType, ...] | None:
        """Pair the caller's cells by name with those that `code` needs; None if one is missing."""
        if code.co_freevars == caller.co_freevars:
            return cells
        available = dict(zip(caller.co_freevars, cells, strict=True))
        if "__class__" in code.co_freevars and (cls := self.class_of(args)) is not None:
            available.setdefault("__class__", CellType(cls))
        if available.keys() >= set(code.co_freevars):
            return tuple(available[name] for name in code.co_freevars)
        return None

    def with_executor(self, executor: Executor) -> list[Executor]:
        shape = executor.convention, executor.code.co_freevars
        older = [old for old in self.executors if (old.convention, old.code.co_freevars) != shape]
        return [executor, *older]

    def drop_spent_executors(self) -> None:
        """Drop the older executors once no function holds older code."""
        newest = self.executors[:1]
        if len(self.executors) > 1 and not self.users(but=[each.code for each in newest]):
            self.executors = newest

    def track(self, code: CodeType, container: CodeType | None) -> None:
        self._codes = [pair for pair in self._codes if pair[0]() is not None]
        holder = ref(container) if container else None
        for index, (known, _) in enumerate(self._codes):
            if known() is code:
                if holder:
                    self._codes[index] = known, holder
                return
        self._codes.append((ref(code), holder))

    def codes(self) -> list[CodeType]:
        """List the versions of its code that are known to be alive."""
        return [code for held, _ in self._codes if (code := held()) is not None]

    @property
    def is_forgotten(self) -> bool:
        return self.all_codes_known and all(code() is None for code, _ in self._codes)

    def users(self, but: list[CodeType] | None = None) -> int:
        """How many functions and frames hold a version of it. It errs on the high side.

        The reference count tells whether a heap search, or a note, would have a subject at all.
        """
        total = 0 if self.all_codes_known else 1 << 20
        for held, container in self._codes:
            if (code := held()) is not None and not any(code is other for other in but or ()):
                ours = sum(executor.code is code for executor in self.executors)
                ours += bool(self.staged and self.staged[1] and self.staged[1].code is code)
                ours += container is not None and container() is not None
                del code
                total += max(sys.getrefcount(held()) - 1 - ours, 0)
        return total

    def _function(self, code: CodeType, caller: CodeType, closure: tuple[CellType, ...]) -> Any:
        return FunctionType(marked_like(code, caller), self.namespace, None, (), closure)

    def class_of(self, args: tuple[Any, ...]) -> type | None:
        classes = [cls for held in self.classes if (cls := held()) is not None]
        if len(classes) > 1 and args:
            first = args[0]
            bases = raw.mro(type(first))
            if raw.is_a(first, type):
                bases += raw.mro(first)
            return next((base for base in bases if any(base is cls for cls in classes)), None)
        return classes[0] if classes else None

    def _inherited(self, caller: CodeType, args: tuple[Any, ...]) -> Callable[..., Any] | None:
        cls = self.class_of(args)
        if cls is None:
            return None
        name = caller.co_name
        order = raw.mro(type(args[0]) if args and raw.is_a(args[0], cls) else cls)
        start = next(n for n, base in enumerate(order, 1) if base is cls)
        for base in order[start:]:
            found = raw.class_dict(base).get(name, raw.MISSING)
            if raw.is_a(found, staticmethod) or raw.is_a(found, classmethod):
                return found.__func__
            if raw.is_a(found, property):
                return found.fget if len(args) == 1 else found.fset
            if found is not raw.MISSING:
                return found if callable(found) else None
        return None

    def _replacement(self, caller: CodeType, args: tuple[Any, ...]) -> Any:
        if self.successor is not None:
            return self.successor
        if inherited := self._inherited(caller, args):
            return inherited
        module = self.namespace.get("__name__")
        raise NoSuchMethodError(f"{module}.{caller.co_qualname} was deleted by an edit")


def is_made_for_one_call(function: FunctionType) -> bool:
    """Tell one that only runs a forwarded call. No `def` gives an empty tuple of defaults."""
    return type(function.__defaults__) is tuple and not function.__defaults__


def convention(code: CodeType) -> tuple[shapes.Parameters, int]:
    """Return how the code is called, and whether its result has to be awaited or iterated."""
    return shapes.parameters(code), code.co_flags & shapes.SUSPENDS


def marked_like(code: CodeType, old: CodeType) -> CodeType:
    """Keep the mark that `types.coroutine` put on a generator's code."""
    if old.co_flags & shapes.ITERABLE_COROUTINE and code.co_flags & shapes.GENERATOR:
        return code.replace(co_flags=code.co_flags | shapes.ITERABLE_COROUTINE)
    return code
