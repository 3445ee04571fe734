"""Names the calls that are under way, and that an edit does not reach."""

import sys
from collections.abc import Collection, Iterator
from types import FrameType

from rewire._bytecode import shapes, stepping
from rewire._bytecode.definitions import MODULE
from rewire._bytecode.stepping import Waiting
from rewire._diagnose.lasting import lasting_calls
from rewire._diff.switches import NoSwitch, Switch
from rewire._loading.recording import is_set
from rewire._model import raw
from rewire._model.events import Note
from rewire._model.notes import Code
from rewire._runtime import frames, plain_calls, switching
from rewire._runtime.applied import AppliedModule
from rewire._runtime.calls import RunningCode, Update, newest_update
from rewire._runtime.history import History, history_in
from rewire._runtime.transfer import CALL_AGAIN, note_once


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
    for top in frames.innermost_frames().values():
        frame: FrameType | None = top
        while frame:
            if frame.f_code.co_argcount:
                yield frame
            frame = frame.f_back


def calls_in_old_code(module: AppliedModule, patience: float) -> Iterator[Note]:
    """Name what the lasting calls of edited functions will not take."""
    history, members = module.history, module.plan.members.items()
    edited = {MODULE, *(name for name, diff in members if diff.own_code_edited or not diff.new)}
    here = set(frames.working_frames(sys._getframe()))
    for waiting in lasting_calls(lambda: _old_calls(history, edited), here, patience):
        frame, code = waiting.frame, waiting.frame.f_code
        line = frame.f_lineno if code.co_name == MODULE else code.co_firstlineno
        try:
            update = newest_update(history, code)
            if not update.running.is_module:
                line = update.definition.code.co_firstlineno
            node = update.running.statement_of(frame)
            if node is None or not update.is_edited:
                continue
            anywhere = switching.stops_anywhere(history) and stepping.can_reach(waiting)
            switch = update.next_switch(node, frame, stops_anywhere=anywhere)
        except NoSwitch as refusal:
            if code.co_name == MODULE and not _is_in_a_loop(history, frame):
                continue  # each statement that it will not take has its own note
            if note := switching.old_code_note(history, code, line, str(refusal)):
                yield note
        else:
            if not (switch.loops or update.running.is_module or frame in here):
                yield from _notes_on_passed_edits(update, switch)


def calls_older_than_the_adoption(module: AppliedModule) -> Iterator[Note]:
    """Name the calls of edited functions that have no prologue, and so can never switch."""
    running = {
        plain.descriptor: plain
        for _, plain in plain_calls.running()
        if plain.module() is module.history.module
    }
    for descriptor, plain in running.items():
        diff = module.plan.members.get(descriptor)
        if diff and descriptor != MODULE and (diff.own_code_edited or not diff.new):
            reason = "still running old code: this call began before rewire had adopted its module"
            place = module.plan.new.filename, diff.latest.line
            yield Code.OLD_CALL.note(plain.code.co_qualname, *place, reason, CALL_AGAIN)


def _is_in_a_loop(history: History, frame: FrameType) -> bool:
    running = RunningCode(history, frame.f_code)
    node = running.statement_of(frame)
    return bool(node and running.statements.loops_around(node))


def _old_calls(history: History, edited: Collection[str]) -> list[Waiting]:
    return [
        each
        for each in frames.all_waiting()
        if history_in(each.frame) is history
        and (label := shapes.label(each.frame.f_code))
        and label[1] in edited
        and is_set(history.namespace, label[0])
        and each.frame not in frames.paused
    ]


def _notes_on_passed_edits(update: Update, switch: Switch) -> Iterator[Note]:
    """Name the edits above a call that waits, since it may be long until it switches."""
    followed = {node for node, *_ in switch.plain_assignments()}
    computed = switch.new_names() - switch.renamed.keys()
    for node in switch.missed_edits():
        uses = switch.new.uses(node)
        reason = "this call had passed it when it was edited"
        if node in followed or not uses.binds.isdisjoint(switch.renamed):
            continue
        if not computed.isdisjoint(uses.binds):
            if not uses.has_call:
                continue
            reason = "this call waits further down, and runs it only when it goes on from there"
        if note := note_once(update, Code.PASSED_STATEMENT, node, reason):
            yield note
