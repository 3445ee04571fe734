"""Names the calls that are under way, and that an edit does not reach."""

import sys
import time
from collections.abc import Iterator
from types import CodeType, FrameType

from rewire._bytecode import shapes
from rewire._diff.loops import NoSwitch
from rewire._loading.recording import is_set
from rewire._model import raw
from rewire._model.events import Note
from rewire._model.notes import Code
from rewire._runtime import switching
from rewire._runtime.applied import AppliedModule
from rewire._runtime.frames import all_working_frames, frames_of, working_frames

_SHORT_CALL = 0.02


def threads_inside_old_objects(module: AppliedModule) -> Iterator[Note]:
    """Name each replaced object in one of whose methods a thread waits, as in `queue.get()`."""
    binders = module.plan.body.new_binders
    replaced = {
        name: old
        for name, old in module.rebound.items()
        if name in binders and not (old is raw.MISSING or raw.is_plain(old) or callable(old))
    }
    if not replaced:
        return
    for frame in _method_frames():
        code = frame.f_code
        owner = code.co_qualname.rpartition(".")[0]
        for name, old in replaced.items():
            if any(raw.qualified_name(cls) == owner for cls in raw.mro(type(old))):
                if frame.f_locals.get(code.co_varnames[0]) is old:
                    reason = f"a thread is still inside `{code.co_qualname}` of the old object"
                    advice = "if it waits there for ever, restart the program"
                    place = module.plan.new.filename, binders[name][-1].node.lineno
                    yield Code.OLD_OBJECT_IN_USE.note(name, *place, reason, advice)


def _method_frames() -> Iterator[FrameType]:
    for top in sys._current_frames().values():
        frame: FrameType | None = top
        while frame:
            if frame.f_code.co_argcount:
                yield frame
            frame = frame.f_back


def calls_in_old_code(module: AppliedModule) -> Iterator[Note]:
    """Name the calls that will finish on their old code."""
    history = module.history
    for code, line in _lasting_frames(module):
        label = shapes.label(code)
        diff = module.plan.members.get(label[1]) if label else None
        is_module = code.co_name == "<module>"
        if not diff or not is_set(history.namespace, code.co_names[-1]):
            continue
        if not (is_module or diff.own_code_edited or not diff.new):
            continue
        try:
            if switching.find_switch(history, module.build, code, line) or is_module:
                continue
            reason = "this call began before the edit"
        except NoSwitch as refusal:
            reason = str(refusal)
            if switching.switches_further_out(history, module.build, code, line):
                continue
            if is_module and not any(step.changed for step in module.plan.body.new):
                continue
        if note := switching.old_code_note(
            history, code, diff.latest.line if diff.new and not is_module else line, reason
        ):
            yield note


def _lasting_frames(module: AppliedModule) -> list[tuple[CodeType, int]]:
    """Return the module's frames, after a moment in which short calls can end or switch."""
    edited = {name for name, diff in module.plan.members.items() if diff.edited or not diff.new}
    here = {id(frame) for frame in working_frames(sys._getframe())}

    def elsewhere() -> set[FrameType]:
        return {
            frame
            for frame in all_working_frames()
            if id(frame) not in here
            and frame.f_globals is module.history.namespace
            and (label := shapes.label(frame.f_code))
            and label[1] in edited
            and is_set(module.history.namespace, label[0])
        }

    deadline = time.monotonic() + _SHORT_CALL
    first = elsewhere()
    while (first := first & elsewhere()) and time.monotonic() < deadline:
        time.sleep(0.002)
    return list(frames_of(module.history))
