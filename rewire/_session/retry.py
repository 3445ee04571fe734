"""Calls a function again after a save, instead of letting its error end the program."""

from __future__ import annotations

import functools
import inspect
import os
import sys
import time

from rewire._loading import registry
from rewire._model.errors import describe
from rewire._session.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import FrameType
    from typing import Any

    from rewire._session.reports import Reports

_POLL_SECONDS = 0.02
_GIVEN_UP = "__rewire_given_up__"


def retrying(function: Callable[..., Any]) -> Callable[..., Any]:
    if not callable(function):
        raise TypeError(f"retry needs a function, not {function!r}")

    def call(*args: Any, **kwargs: Any) -> Any:
        while True:
            try:
                return function(*args, **kwargs)
            except Exception as error:
                wait = _WaitForFix.after(error, function)
                if wait is None or not wait.block():
                    _hide_our_frame(error)
                    raise

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        while True:
            try:
                return await function(*args, **kwargs)
            except Exception as error:
                wait = _WaitForFix.after(error, function)
                if wait is None or not await wait.suspend():
                    _hide_our_frame(error)
                    raise

    return functools.wraps(function)(call_async if inspect.iscoroutinefunction(function) else call)


def _is_retrying(value: object) -> bool:
    return inspect.isfunction(value) and value.__globals__ is globals()


def _hide_our_frame(error: Exception) -> None:
    error.__traceback__ = error.__traceback__ and error.__traceback__.tb_next


class _WaitForFix:
    """Waits, after a failed call, for the save that may have fixed it."""

    def __init__(self, session: Session, error: Exception, name: str) -> None:
        self._session = session
        self._error = error
        self._name = name
        self._landed_count = session.landed_count

    @classmethod
    def after(cls, error: Exception, function: Callable[..., Any]) -> _WaitForFix | None:
        """Return the wait for an error, or None if the error must pass at once."""
        session = Session.current
        if session is None or not session.watching.automatic or _GIVEN_UP in vars(error):
            return None
        if (
            session.reloader.is_locked_by_this_thread
        ):  # the reload that runs us would wait for itself
            return None
        return cls(session, error, getattr(function, "__qualname__", "the call"))

    def block(self) -> bool:
        """Wait in this thread, and return whether to call again."""
        try:
            self._report_error()
            while self._is_waiting():
                time.sleep(_POLL_SECONDS)
        except KeyboardInterrupt:
            return self._give_up()
        return self._should_call_again()

    async def suspend(self) -> bool:
        """Wait without blocking the event loop, and return whether to call again."""
        asyncio = sys.modules.get("asyncio")
        if asyncio is None or asyncio._get_running_loop() is None:
            return self.block()  # an event loop that we cannot yield to
        try:
            self._report_error()
            while self._is_waiting():
                await asyncio.sleep(_POLL_SECONDS)
        except KeyboardInterrupt:
            return self._give_up()
        except asyncio.CancelledError:
            if not _cancelled_by_ctrl_c():
                raise
            return self._give_up()
        return self._should_call_again()

    def _report_error(self) -> None:
        file, line = "", 0
        frames = self._error.__traceback__
        while frames:  # the deepest line that the user can edit
            filename = frames.tb_frame.f_code.co_filename
            if registry.modules_at(os.path.realpath(filename)):
                file, line = filename, frames.tb_lineno
            frames = frames.tb_next
        text = (
            f"{self._name} raised {describe(self._error)}. "
            "Save a fix to call it again, or press Ctrl-C to let the error through"
        )
        self._session.reports.notice("error", text, file, line, self._error)

    def _is_waiting(self) -> bool:
        session = self._session
        alive = session.watching.automatic and not session.interrupted
        return alive and session.landed_count == self._landed_count

    def _should_call_again(self) -> bool:
        if self._session.landed_count == self._landed_count:
            return self._give_up()
        self._session.reports.notice("info", f"calling {self._name} again")
        return True

    def _give_up(self) -> bool:
        vars(self._error)[_GIVEN_UP] = True  # one Ctrl-C is enough for nested retries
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
