"""Carries running frames over to the newest code, at a loop's head or at their next statement."""

import ast
from collections.abc import Collection
from contextlib import suppress
from types import CellType, CodeType, FrameType

from rewire._bytecode import exits, shapes, stepping
from rewire._bytecode.rewrite import Site
from rewire._bytecode.spots import has_columns
from rewire._diff.loops import loop_with_header_on
from rewire._diff.switches import NoPlace, NoSwitch, Place
from rewire._loading.registry import LoadedModule
from rewire._model import recursion
from rewire._model.events import Note
from rewire._model.notes import Code
from rewire._runtime import frames, tracebacks
from rewire._runtime.calls import Update, newest_update, running_code, update_of
from rewire._runtime.gate import GATE, Handover
from rewire._runtime.history import History, history_in
from rewire._runtime.transfer import (
    CALL_AGAIN,
    RESTART,
    Origin,
    Superseded,
    Transfer,
    cells_of,
    stack_of,
)

edited_names: set[str] = set()
"""The names of the functions that the latest save has edited."""

GATE.listeners.append(tracebacks.renumber)


def history_of(module: LoadedModule) -> History:
    """Return the module's history, which is made when it is first needed."""
    if module.history is None:
        history = History(module, switch_at_head)
        GATE.install(module.namespace)
        module.history = module.history or history  # another thread may have been faster
    found: History = module.history
    return found


def stops_anywhere(history: History) -> bool:
    """Tell whether the module's frames can switch at any statement, and not only at loops."""
    return history.module.rewriting.live_loops and stepping.is_available()


def stop_at_next_statement(history: History, descriptors: Collection[str]) -> None:
    """Have the old calls of these members switch when they come to the edge of a statement."""
    if not stops_anywhere(history):
        return
    outdated = {
        id(code): code
        for code in history.outdated_codes()
        if exits.has_exit(code) and (label := shapes.label(code)) and label[1] in descriptors
    }
    waiting = [each for each in frames.all_waiting() if id(each.frame.f_code) in outdated]
    for each in waiting:
        GATE.arm(each.frame.f_code)  # for the line numbers of its tracebacks
    stepping.step_through(outdated.values(), waiting, _on_step)


def old_code_note(history: History, code: CodeType, line: int, reason: str) -> Note | None:
    """Make the note for a call that keeps its code, unless the log has said so since the save."""
    if (key := (code.co_names[-1], code.co_qualname)) in history.reported:
        return None
    history.reported.add(key)
    advice = RESTART if code.co_name == "<module>" else CALL_AGAIN
    reason = f"still running old code: {reason}"
    return Code.OLD_CALL.note(code.co_qualname, history.module.filename, line, reason, advice)


def switch_at_head(
    history: History, frame: FrameType, site: Site, cells: tuple[CellType, ...]
) -> Handover | None:
    """Try to switch. A loop check calls this on each pass, for as long as its flag is set."""
    code, (line, *origin) = frame.f_code, site
    key = (id(frame), id(code), site)
    declined = history.declined
    if key in declined:
        return None
    loop = None
    try:
        with recursion.limit_restored():
            update = newest_update(history, code)
            loop = loop_with_header_on(update.running.statements.level, line)
            if loop is None:
                raise NoPlace("its loop was not found")
            switch = update.switch_at(Place("head", loop))
            transfer = Transfer(update, switch, frame, cells, Origin(*origin))
            transfer.variables.check_wholeness(edited_names)
            return transfer.hand_over()
    except Superseded:
        return switch_at_head(history, frame, site, cells)
    except NoPlace as refusal:
        reason = "" if loop and _switches_further_out(update, loop) else str(refusal)
    except NoSwitch as refusal:
        reason = str(refusal)
    except Exception as error:
        reason = f"rewire failed with {error!r}"
    declined.add(key)
    _tell(history, code, line, reason)
    return None


def _switches_further_out(update: Update, node: ast.stmt) -> bool:
    """Tell whether a frame that cannot switch here will at the next pass of a loop around it."""
    for loop in update.running.statements.loops_around(node):
        with suppress(NoSwitch):
            return bool(update.switch_at(Place("head", loop)))
    return False


def _on_step(frame: FrameType, offset: int) -> bool:
    """Take the frame out if it can switch at this instruction. Tell whether to ask here again."""
    code, history = frame.f_code, history_in(frame)
    if history is None:
        return False
    if any(dispatcher.stage for dispatcher in list(history.dispatchers.values())):
        return True  # frames wait for the outcome of a batch
    try:
        with recursion.limit_restored():
            handover = _hand_over_at(history, frame, offset)
    except Exception as error:
        _tell(history, code, frame.f_lineno, f"rewire failed with {error!r}")
        return False
    if handover:
        raise GATE.leave(frame, handover)
    return False


def _hand_over_at(history: History, frame: FrameType, offset: int) -> Handover | None:
    code = frame.f_code
    if not has_columns(code, offset):  # such as the prologue of a new call, which it forwards
        return None
    running = running_code(history, code)
    if offset not in running.stops:
        return None
    place, copies, spot = running.stops[offset]
    try:
        stack = stack_of(frame, spot.depth)
    except ValueError:  # an inlined comprehension keeps empty slots there
        return None
    try:
        update = update_of(running)
        origin = Origin(copies.index(spot), len(copies), spot.depth)
        transfer = Transfer(update, update.switch_at(place), frame, cells_of(frame), origin)
        if transfer.spot.ending != spot.ending or transfer.spot.stores_first is not None:
            return None
        transfer.variables.check_wholeness(edited_names)
        handover = transfer.hand_over()
    except Superseded:
        return _hand_over_at(history, frame, offset)
    except NoSwitch as refusal:
        # The head of a loop speaks for the statements in it, and a beginning for an ending.
        if place.kind == "begin" and not running.statements.loops_around(place.node):
            if not running.is_module:  # the reload has spoken about the top level
                _tell(history, code, place.node.lineno, str(refusal))
        return None
    handover.slots = stack
    return handover


def _tell(history: History, code: CodeType, line: int, reason: str) -> None:
    if reason and history.emit and (note := old_code_note(history, code, line, reason)):
        history.emit(note)
