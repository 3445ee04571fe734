"""One pause: it shows the error, and waits for a save, a key or a reason to give up."""

import os
import time
from _thread import get_ident
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from types import FrameType, TracebackType
from typing import Literal, Protocol

from rewire._bytecode import exits
from rewire._diff.switches import NoSwitch
from rewire._model import events
from rewire._model.errors import describe
from rewire._rescue import display, tasks
from rewire._rescue.calls import Call, Resumption
from rewire._rescue.choice import Choice
from rewire._rescue.edits import Edits
from rewire._rescue.terminal import Keyboard, ctrl_c_raising
from rewire._runtime import frames, switching
from rewire._runtime.calls import running_code
from rewire._runtime.history import history_in, module_in

_POLL_SECONDS = 0.02
# A task is often awaited only a moment after it has failed.
_SECONDS_FOR_A_WAITER = 0.25

_of_tasks: list["Pause"] = []


class Host(Protocol):
    """What a pause needs of the session."""

    @property
    def saves(self) -> Sequence[Sequence[events.Change]]:
        """The changes of each save that has landed."""

    def expects_saves(self) -> bool: ...
    def is_reloading(self) -> bool:
        """Tell whether this very thread is applying a save."""

    def wait_for_reload(self) -> None:
        """Let a reload that another thread is applying end, and get into the log."""

    def covers_everything(self) -> bool: ...
    def show(self, event: events.Event) -> None: ...


class Baseline:
    """The sources as they were when a pause began. A fix is what has changed since."""

    def __init__(self, host: Host, calls: list[Call]) -> None:
        self._host = host
        self.saves = len(host.saves)
        self._outlines = {call.history: call.history.current()[0] for call in calls}

    def choice(self, calls: list[Call]) -> Choice:
        changes = (change for save in self._host.saves[self.saves :] for change in save)
        return Choice(calls, self._outlines, Edits(changes))


class Pause:
    """Holds the thread in the frame that failed."""

    def __init__(self, host: Host, frame: FrameType, offset: int, error: BaseException) -> None:
        """`offset` is as `f_lasti`."""
        self._host, self._error = host, error
        self._task = tasks.current()
        self._stack = display.stack_of(frame, offset, self._task and tasks.root_frame(self._task))
        self.calls = [call for each in self._stack if (call := _watched_call(*each))]
        self.is_announced = False

    def __enter__(self) -> "Pause":
        """Tell reloads that the frames are paused, and note the sources as they are."""
        frames.paused.update((call.frame, call.offset) for call in self.calls)
        self._host.wait_for_reload()  # it may have brought the error, and so is not its fix
        self.baseline = Baseline(self._host, self.calls)
        self._position = display.position(*self._stack[0])
        _of_tasks.extend([self] if self._task else [])
        return self

    def __exit__(self, *error: object) -> None:
        for call in self.calls:
            frames.paused.pop(call.frame, None)
        if self in _of_tasks:
            _of_tasks.remove(self)

    def wait(
        self,
        keyboard: Keyboard,
        inner: TracebackType | None,
        would_end: Callable[[], bool],
        go_on: Callable[[Resumption], None],
    ) -> bool:
        """Wait until `go_on` has accepted a way on. Return False if the error is to go through."""
        try:
            others = tasks.OtherTasks(self._task) if self._task else None
            if others and not self._outlasts_waiters(others, would_end):
                return False
            with (
                nullcontext() if others and others.can_run else ctrl_c_raising(),
                keyboard.taken(program_goes_on=bool(self._runner())) as has_keys,
            ):
                if len(self._host.saves) == self.baseline.saves:  # else it may be fixed already
                    self._announce(inner, has_keys, others)
                return self._follow(keyboard if has_keys else None, others, would_end, go_on)
        except KeyboardInterrupt:
            return False

    def _outlasts_waiters(self, others: tasks.OtherTasks, would_end: Callable[[], bool]) -> bool:
        deadline = time.monotonic() + _SECONDS_FOR_A_WAITER
        while others.can_run and time.monotonic() < deadline:
            others.run_for(_POLL_SECONDS)
            if others.is_task_unwanted or not would_end():
                return False
        return True

    def _follow(
        self,
        keyboard: Keyboard | None,
        others: tasks.OtherTasks | None,
        would_end: Callable[[], bool],
        go_on: Callable[[Resumption], None],
    ) -> bool:
        seen = self.baseline.saves
        while self._host.expects_saves():
            key = keyboard.read() if keyboard else ""
            choose = {"r": Choice.again, "s": Choice.next_pass}.get(key)
            if len(self._host.saves) > seen:
                self._host.wait_for_reload()
                seen, choose = len(self._host.saves), Choice.first
            if choose:
                try:
                    go_on(choose(self.baseline.choice(self.calls)))
                except NoSwitch as refusal:
                    self.tell("paused", "warning", f"cannot go on: {refusal}. It stays paused")
                else:
                    return True
            elif key == "c":
                break
            elif keyboard and key == "d":
                keyboard.debug(self._stack)
                self.tell("paused", "info", f"still paused. {self._advice(has_keys=True)}")
            elif others:
                others.run_for(_POLL_SECONDS)
                if others.is_task_unwanted or not would_end():
                    break
            else:
                time.sleep(_POLL_SECONDS)
        return False

    def _announce(
        self, inner: TracebackType | None, has_keys: bool, others: tasks.OtherTasks | None
    ) -> None:
        self.is_announced = True
        frame, offset, history = self.calls[0]
        running = running_code(history, frame.f_code)
        failed = running.statement_at(offset)
        first = running.statements.uses(failed).read_names if failed else set()
        advice = self._advice(has_keys=has_keys)
        if others and not others.can_run:
            advice += " The other tasks of this event loop wait too."
        advice = "\n".join([*self._describe_held_tasks(), advice])
        self._host.show(
            events.Pause(
                "error",
                f"{self.summary()}\n{advice}",
                self._position.file,
                self._position.line,
                display.traceback_text(self._stack, self._error, inner),
                "paused",
                self._runner(),
                display.variables_of(frame, first),
            )
        )

    def summary(self) -> str:
        """Describe the error in one line."""
        return describe(self._error).partition("\n")[0][:200]

    def _describe_held_tasks(self) -> list[str]:
        """Name the tasks that failed elsewhere before this one, which runs inside their pauses."""
        loop = self._task and self._task.get_loop()
        held = {each._position: each for each in _of_tasks[:] if each._task.get_loop() is loop}
        held.pop(self._position, None)
        return [
            f"{each._runner()} goes on only after this one. It failed at "
            f"{os.path.basename(at.file)}:{at.line} with {each.summary()}"
            for at, each in held.items()
        ]

    def _advice(self, *, has_keys: bool) -> str:
        if not has_keys:
            return "Waiting for a save. Ctrl-C lets the error through."
        skip = "[s] skip this pass of the loop  " * any(map(_is_in_a_loop, self.calls))
        return f"Waiting for a save.  [r] try again  {skip}[d] pdb  [c] let the error through"

    def _runner(self) -> str:
        if self._task:
            return f"task {self._task.get_name()}"
        return thread_name()

    def tell(
        self,
        state: Literal["paused", "resumed", "released"],
        level: Literal["info", "warning"],
        text: str,
        place: tuple[str, int] | None = None,
    ) -> None:
        file, line = place or self._position[:2]
        self._host.show(events.Pause(level, text, file, line, "", state, self._runner()))


def thread_name() -> str:
    """Name this thread as the program's `threading` does. The main thread has no name here."""
    theirs = __import__("threading", None, None, [])
    thread = theirs._active.get(get_ident())
    return "" if thread is None or thread is theirs.main_thread() else f"thread {thread.name}"


def _watched_call(frame: FrameType, offset: int) -> Call | None:
    module = module_in(frame)
    if module is None or not exits.has_exit(frame.f_code):
        return None
    switching.history_of(module)
    history = history_in(frame)
    return Call(frame, offset // 2, history) if history else None


def _is_in_a_loop(call: Call) -> bool:
    with suppress(NoSwitch):
        running = running_code(call.history, call.frame.f_code)
        node = running.statement_at(call.offset)
        return bool(node and running.statements.loops_around(node))
    return False
