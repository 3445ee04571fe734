"""Hears of the errors in watched code, pauses at those that nothing would handle, and resumes."""

import gc
import sys
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from types import (
    CodeType,
    FrameType,
    FunctionType,
    TracebackType,
)

from rewire._bytecode import arming, exits, shapes, stepping
from rewire._bytecode.arming import Arrival
from rewire._diff.alignment import action
from rewire._diff.switches import NoSwitch
from rewire._loading import registry
from rewire._model import raw, recursion
from rewire._model.errors import GIVEN_UP
from rewire._model.events import Notice
from rewire._rescue.calls import Resumption
from rewire._rescue.choice import fix_saved_before
from rewire._rescue.handling import HANDLED, Handling
from rewire._rescue.pause import Baseline, Host, Pause
from rewire._rescue.terminal import Keyboard
from rewire._runtime import frames
from rewire._runtime.calls import lineage_of, running_code
from rewire._runtime.gate import GATE, Handover
from rewire._runtime.history import module_in
from rewire._runtime.reach import FunctionKey, key_of
from rewire._runtime.transfer import stack_of


@dataclass(eq=False)  # it stands among the constants of code, which tools hash
class _Attempt:
    """A second try of a failed statement. If it fails alike, the fix must be further up."""

    baseline: Baseline | None
    kind: type
    variables: dict[str, int] = field(default_factory=dict)  # their ids, which keep nothing alive
    statement: Hashable = None


class Rescuer:
    """Listens at the gate. It covers everything, or else only the calls of marked functions."""

    def __init__(self, host: Host) -> None:
        self._host = host
        self._marked: set[FunctionKey] = set()
        self._handling = Handling(lambda frame: key_of(frame.f_code) in self._marked)
        self._keyboard = Keyboard()
        # Frames that take the error out of some blocks or calls before they go on.
        self._unwinding: dict[FrameType, tuple[Resumption, Pause]] = {}
        GATE.listeners.append(self._on_error)
        self._arms_in_advance = not stepping.report_raises(self._on_raise)
        if self._arms_in_advance:
            self._arm_everything()

    def cover(self, code: CodeType) -> None:
        """Pause at any error that would leave a call of this function."""
        self._marked.add(key_of(code))
        self._handling.forget()

    def close(self) -> None:
        if self._on_error in GATE.listeners:
            GATE.listeners.remove(self._on_error)
        GATE.arms_new_code = False
        stepping.report_raises(None)
        self._keyboard.give_back()  # a paused daemon thread may not run again

    def after_fork(self) -> None:
        self._keyboard = Keyboard()
        frames.paused.clear()
        GATE.after_fork()

    def on_save(self) -> None:
        self._handling.forget()  # the classes that `except` names may have changed

    def on_load(self, module: registry.LoadedModule) -> None:
        """Arm a module that is starting to run, where errors are not reported."""
        if self._arms_in_advance:
            GATE.install(module.namespace)
            for frame in frames.working_frames(sys._getframe()):
                GATE.arm_with_nested(frame.f_code)
                break

    def _arm_everything(self) -> None:
        """Arm all watched code. Only the heap leads to every closure and generator."""
        for module in registry.modules():
            GATE.install(module.namespace)
        GATE.arms_new_code = True
        if not registry.modules():
            return
        codes = [frame.f_code for frame in frames.all_working_frames()]
        for value in gc.get_objects():
            if type(value) is FunctionType:
                codes.append(value.__code__)
            elif code := frames.code_of(value):
                codes.append(code)
        for code in filter(shapes.label, codes):
            GATE.arm_with_nested(code)

    def _on_raise(self, code: CodeType, offset: int, error: BaseException) -> None:
        """Arm the code of an error that is to pause, just before its handler is looked up."""
        handling, kind = self._handling, type(error)
        if (known := handling.known.get((id(code), offset, kind))) is HANDLED:
            return
        if known is None and not exits.has_exit(code):
            return
        try:
            frame = sys._getframe(1)
            if handling.is_known_to_be_handled(frame, offset, kind) or not exits.has_exit(code):
                return
            if arming.ends_a_handler(code, offset // 2):
                return handling.ignore(code, offset, kind)
            if not self._is_ours_to_judge(frame, error):
                return
            if not GATE.exit_of(code).is_armed and handling.would_end(frame, offset, error):
                GATE.install(frame.f_globals)
                GATE.arm(code)
        except Exception:  # it would take the place of the program's error
            return

    def _is_ours_to_judge(self, frame: FrameType, error: BaseException) -> bool:
        if not raw.is_a(error, Exception) or module_in(frame) is None:
            return False
        if raw.is_a(error, RecursionError):  # go on from the call that began the recursion
            outer = frames.working_frames(frame.f_back)
            if any(key_of(each.f_code) == key_of(frame.f_code) for each in outer):
                return False
        # An error may come of cleaning up after an exit, a Ctrl-C or an error that was let through.
        if any(not raw.is_a(e, Exception) or GIVEN_UP in raw.own_dict(e) for e in _contexts(error)):
            return False
        return self._host.expects_saves() and not self._host.is_reloading()

    def _on_error(
        self, frame: FrameType, error: BaseException, entry: TracebackType
    ) -> Handover | None:
        if self._unwinding:
            if frame in self._unwinding:
                return self._leave_if_unwound(frame, error)
            if any(outer in self._unwinding for outer in frames.working_frames(frame)):
                return None
        exit, is_own = GATE.exit_of(frame.f_code), entry.tb_frame is frame
        if is_own and not exit.has_bare_raise:
            if self._handling.is_known_to_be_handled(frame, entry.tb_lasti, type(error)):
                return None
        if not raw.is_a(error, Exception):
            return None
        arrival = exit.arrival(frame, error)
        offset = exit.where_raised(arrival, entry.tb_lasti // 2 if is_own else -1)
        if offset is None or self._handling.is_known_to_be_handled(frame, 2 * offset, type(error)):
            return None
        if self._is_ours_to_judge(frame, error):
            if self._handling.would_end(frame, 2 * offset, error):
                inner = entry.tb_next if is_own else entry
                try:
                    return self._rescue(frame, 2 * offset, error, inner, arrival)
                except Exception as fault:
                    text = f"cannot pause at this error: rewire failed with {fault!r}"
                    self._host.show(Notice("error", text))
                    raw.own_dict(error)[GIVEN_UP] = True
        return None

    def _rescue(
        self,
        frame: FrameType,
        offset: int,
        error: BaseException,
        inner: TracebackType | None,
        arrival: Arrival,
    ) -> Handover | None:
        with recursion.limit_restored(), Pause(self._host, frame, offset, error) as pause:
            is_marked = any(key_of(call.frame.f_code) in self._marked for call in pause.calls)
            if pause.calls and pause.calls[0].frame is frame:
                if is_marked or self._host.covers_everything():
                    return self._hold(pause, error, inner, arrival)
        return None

    def _hold(
        self, pause: Pause, error: BaseException, inner: TracebackType | None, arrival: Arrival
    ) -> Handover | None:
        """Keep the frame until there is a way on. Return its handover, if it leaves from here."""
        frame, offset, history = pause.calls[0]
        failed = running_code(history, frame.f_code).statement_at(offset)
        if failed is None:
            return None
        handovers: list[Handover] = []

        def go_on(resumption: Resumption, baseline: Baseline | None = pause.baseline) -> None:
            exit = GATE.exit_of(frame.f_code)
            is_here = resumption.call.frame is frame
            if is_here and exit.open_blocks(arrival.handler) <= resumption.open_blocks:
                attempt = _Attempt(baseline, type(error))
                handovers.append(self._hand_over(resumption, arrival, pause, attempt))
            else:
                GATE.arm(resumption.call.frame.f_code)
                self._unwinding[resumption.call.frame] = resumption, pause

        if resumption := self._without_a_pause(pause, error, action(failed)):
            try:
                go_on(resumption, None)
            except NoSwitch:
                resumption = None
        if resumption is None:

            def would_end() -> bool:
                return self._handling.would_end(frame, 2 * offset, error)

            if not pause.wait(self._keyboard, inner, would_end, go_on):
                if pause.is_announced:
                    raw.own_dict(error)[GIVEN_UP] = True
                    pause.tell("released", "info", "the error goes through")
        return handovers[0] if handovers else None

    def _without_a_pause(
        self, pause: Pause, error: BaseException, statement: Hashable
    ) -> Resumption | None:
        """Find a way on by a fix that has been saved already."""
        frame = pause.calls[0].frame
        attempt = lineage_of(frame.f_code).retry
        if type(attempt) is _Attempt and (baseline := attempt.baseline):
            attempt.baseline = None
            now = {name: id(value) for name, value in frame.f_locals.items()}
            is_same_pass = all(now.get(name, was) == was for name, was in attempt.variables.items())
            if is_same_pass and attempt.kind is type(error) and attempt.statement == statement:
                return baseline.choice(pause.calls).second()
        return fix_saved_before(pause.calls[0])

    def _leave_if_unwound(self, frame: FrameType, error: BaseException) -> Handover | None:
        resumption, pause = self._unwinding[frame]
        exit = GATE.exit_of(frame.f_code)
        arrival = exit.arrival(frame, error)
        if (
            raw.is_a(error, Exception)
            and exit.open_blocks(arrival.handler) > resumption.open_blocks
        ):
            return None
        del self._unwinding[frame]
        if not raw.is_a(error, Exception):
            return None
        try:
            return self._hand_over(resumption, arrival, pause, None)
        except NoSwitch as refusal:
            pause.tell("released", "warning", f"cannot go on: {refusal}")
            return None

    def _hand_over(
        self, resumption: Resumption, arrival: Arrival, pause: Pause, attempt: _Attempt | None
    ) -> Handover:
        transfer, frame = resumption.transfer(), resumption.call.frame
        if transfer.spot.depth > arrival.depth:
            raise NoSwitch("the error has taken the iterator of its loop")
        try:
            stack = stack_of(frame, transfer.spot.depth)
        except ValueError:
            raise NoSwitch("its stack cannot be carried over") from None
        failed = transfer.update.running.statement_at(resumption.call.offset)
        twin = failed and transfer.update.alignment.later.get(failed)
        handover = transfer.hand_over(attempt)
        handover.slots = stack
        if attempt and twin:
            attempt.statement = action(twin)
            attempt.variables = transfer.variables.identities()
        (kind, node), source = resumption.switch.place, resumption.switch.new.source
        where = {"head": "with the next pass of", "past": "after"}.get(kind, "at")
        text = f"{where} `{source.headline(node)}` in {frame.f_code.co_qualname}"
        if not pause.is_announced:  # or the log would not say what it resumes from
            text += f", after {pause.summary()}"
        if also := sorted(each.lineno for each in resumption.also_run):
            text += f", having run line {', '.join(map(str, also))}"
        pause.tell("resumed", "info", text, (source.filename, node.lineno))
        return handover


def _contexts(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error and those that were being handled when it came, which may form a cycle."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = BaseException.__dict__["__context__"].__get__(error)
