"""Calls a function again after a save, instead of letting its error end the program."""

from __future__ import annotations

import functools
import inspect
import os
import sys
import time

from rewire._loading import registry
from rewire._model.errors import GIVEN_UP, describe
from rewire._session.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import FrameType
    from typing import Any

    from rewire._session.reports import Reports

_POLL_SECONDS = 0.02

waiting_calls: set[_WaitForFix] = set()


def retrying(function: Callable[..., Any]) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(f"retry needs a function, not {function!r}")
    if generator := _generator_in(function):
        # Calling it again would repeat what it has yielded, so it goes on where it failed.
        if Session.current:
            Session.current.rescue.cover(generator.__code__)
        return function

    def call(*args: Any, **kwargs: Any) -> Any:
        while True:
            saves = _saves_so_far()
            try:
                return function(*args, **kwargs)
            except Exception as error:
                wait = _WaitForFix.after(error, function, saves)
                if wait is None or not wait.block():
                    _hide_our_frame(error)
                    raise

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        while True:
            saves = _saves_so_far()
            try:
                return await function(*args, **kwargs)
            except Exception as error:
                wait = _WaitForFix.after(error, function, saves)
                if wait is None or not await wait.suspend():
                    _hide_our_frame(error)
                    raise

    return functools.wraps(function)(call_async if inspect.iscoroutinefunction(function) else call)


def _generator_in(function: Callable[..., Any]) -> Any:
    """Return the generator function that this is or wraps, if it is called like one."""
    inner = inspect.unwrap(function)
    kinds = inspect.isgeneratorfunction, inspect.isasyncgenfunction
    is_one = inspect.isfunction(inner) and any(kind(function) and kind(inner) for kind in kinds)
    return inner if is_one else None


def _saves_so_far() -> int:
    return len(Session.current.rescue.saves) if Session.current else 0


def _failed_in_old_code(error: Exception) -> bool:
    """Tell whether the error has passed a line that a save has edited, or a call missed an edit."""
    from rewire._runtime.tracebacks import passes_outdated_code

    return passes_outdated_code(error.__traceback__)


def _is_retrying(value: object) -> bool:
    return inspect.isfunction(value) and value.__globals__ is globals()


def _hide_our_frame(error: Exception) -> None:
    error.__traceback__ = error.__traceback__ and error.__traceback__.tb_next


class _WaitForFix:
    """Waits, after a failed call, for the save that may have fixed it."""

    def __init__(self, session: Session, error: Exception, name: str, saves: int) -> None:
        self._session = session
        self._error = error
        self._name = name
        session.rescue.wait_for_reload()  # it may have brought the error, and so is not its fix
        self._saves = _saves_so_far()
        self._is_fixed = self._saves > saves and _failed_in_old_code(error)

    @classmethod
    def after(
        cls, error: Exception, function: Callable[..., Any], saves: int
    ) -> _WaitForFix | None:
        """Return the wait for an error, or None if the error must pass at once.

        `saves` had landed when the call began.
        """
        session = Session.current
        if session is None or not session.watching.automatic or GIVEN_UP in vars(error):
            return None
        if (
            session.reloader.is_locked_by_this_thread
        ):  # the reload that runs us would wait for itself
            return None
        return cls(session, error, getattr(function, "__qualname__", "the call"), saves)

    def block(self) -> bool:
        """Wait in this thread, and return whether to call again."""
        try:
            waiting_calls.add(self)
            self._report_error()
            while self._is_waiting():
                time.sleep(_POLL_SECONDS)
        except KeyboardInterrupt:
            return self._give_up()
        finally:
            waiting_calls.discard(self)
        return self._should_call_again()

    async def suspend(self) -> bool:
        """Wait without blocking the event loop, and return whether to call again."""
        asyncio = sys.modules.get("asyncio")
        if asyncio is None or asyncio._get_running_loop() is None:
            return self.block()  # an event loop that we cannot yield to
        try:
            waiting_calls.add(self)
            self._report_error()
            while self._is_waiting():
                await asyncio.sleep(_POLL_SECONDS)
        except KeyboardInterrupt:
            return self._give_up()
        except asyncio.CancelledError:
            if not _cancelled_by_ctrl_c():
                raise
            return self._give_up()
        finally:
            waiting_calls.discard(self)
        return self._should_call_again()

    def _report_error(self) -> None:
        file, line = "", 0
        frames = self._error.__traceback__
        while frames:  # the deepest line that the user can edit
            filename = frames.tb_frame.f_code.co_filename
            if registry.modules_at(os.path.realpath(filename)):
                file, line = filename, frames.tb_lineno
            frames = frames.tb_next
        advice = "Save a fix to call it again, or press Ctrl-C to let the error through"
        if self._is_fixed:
            advice = "That code has been edited since the call began"
        text = f"{self._name} raised {describe(self._error)}. {advice}"
        self._session.reports.notice("error", text, file, line, self._error)

    def _is_waiting(self) -> bool:
        session = self._session
        alive = session.watching.automatic and not session.interrupted
        return alive and not self._is_fixed and len(session.rescue.saves) == self._saves

    def _should_call_again(self) -> bool:
        if not self._is_fixed and len(self._session.rescue.saves) == self._saves:
            return self._give_up()
        self._session.reports.notice("info", f"calling {self._name} again")
        return True

    def _give_up(self) -> bool:
        vars(self._error)[GIVEN_UP] = True  # one Ctrl-C is enough for nested retries
        return False


def _cancelled_by_ctrl_c() -> bool:
    """Return whether `asyncio.run` has turned a Ctrl-C into a cancellation.

    Only its signal handler knows.
    """
    import signal

    handler = getattr(signal.getsignal(signal.SIGINT), "func", None)
    return bool(getattr(getattr(handler, "__self__", None), "_interrupt_count", 0))


class NamedRetries:
    """Decorates the functions that `--retry MODULE:FUNCTION` names, from the outside."""

    def __init__(self, targets: tuple[str, ...], reports: Reports) -> None:
        self._targets = targets
        self._reports = reports
        self._unseen = set(targets)

    def _targets_in(self, module: registry.LoadedModule) -> list[str]:
        names = {module.name}
        if module.name in ("__main__", "__mp_main__"):
            file = os.path.basename(module.filename)
            spec = module.namespace.get("__spec__")
            names |= {"__main__", file, file.removesuffix(".py"), getattr(spec, "name", file)}
        return [name for name in self._targets if name.rpartition(":")[0] in names]

    def decorate_all(self) -> None:
        for module in registry.modules():  # an edit may have bound a name anew
            for target in self._targets_in(module):
                _decorate(module, target)

    def on_load(self, module: registry.LoadedModule) -> None:
        """Decorate a module's targets as soon as its top level has defined them.

        A script calls its functions before it ends, so this traces it until they exist.
        """
        waiting = self._targets_in(module)
        if not waiting:
            return
        self._unseen.difference_update(waiting)
        top_level: FrameType | None = sys._getframe()
        while top_level and top_level.f_globals is not module.namespace:
            top_level = top_level.f_back
        if top_level is None:
            return
        other_tracer, other_frame_tracer = sys.gettrace(), top_level.f_trace

        def step(frame: FrameType, event: str, argument: object) -> Any:
            waiting[:] = [target for target in waiting if not _decorate(module, target)]
            if waiting and event != "return":
                return step
            sys.settrace(other_tracer)
            frame.f_trace = other_frame_tracer
            for target in waiting:
                self._warn(target, "the module ended without defining such a function")
            return other_frame_tracer

        top_level.f_trace = step
        sys.settrace(lambda frame, event, argument: None)

    def warn_of_unseen_modules(self) -> None:
        for target in sorted(self._unseen):
            self._warn(target, "no watched module of that name was imported")

    def _warn(self, target: str, reason: str) -> None:
        self._reports.notice("warning", f"--retry {target} had no effect: {reason}")


def _decorate(module: registry.LoadedModule, target: str) -> bool:
    """Make a function retry, once only. Return False if it does not exist yet."""
    *classes, name = target.rpartition(":")[2].split(".")
    owner: Any = None
    members: Any = module.namespace
    for part in classes:
        owner = members.get(part)
        if not issubclass(type(owner), type):
            return False
        members = vars(owner)
    value = members.get(name)
    kind = type(value) if type(value) in (staticmethod, classmethod) else None
    function = value.__func__ if kind else value
    if not callable(function):
        return False
    if not _is_retrying(function):
        decorated = kind(retrying(function)) if kind else retrying(function)
        if owner is None:
            members[name] = decorated
        else:
            setattr(owner, name, decorated)
    return True
