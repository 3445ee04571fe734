"""Makes the traceback entry of a frame in old code show the line that really ran."""

import linecache
from contextlib import suppress
from types import FrameType, TracebackType
from typing import NamedTuple

from rewire._diff.switches import NoSwitch
from rewire._loading.recording import is_set
from rewire._runtime.calls import lineage_of, newest_update, source_of
from rewire._runtime.history import history_in

BEFORE_AN_EDIT = " (before an edit)"


class Position(NamedTuple):
    """A line that a frame is at."""

    file: str
    line: int
    text: str
    is_edited: bool = False  # the file no longer has it, and `line` is where it stood


def position_of(frame: FrameType, offset: int, line: int) -> Position:
    """Find where a frame's line stands in the file now. `offset` is as `f_lasti`."""
    code, history = frame.f_code, history_in(frame)
    if history is None or not is_set(history.namespace, code.co_names[-1]):
        text = linecache.getline(code.co_filename, line, frame.f_globals)
        return Position(code.co_filename, line, text.strip())
    text = source_of(history, code).lines[line - 1].strip()
    with suppress(NoSwitch):
        update = newest_update(history, code)
        old = update.running.statement_at(offset // 2)
        if old and (new := update.alignment.later.get(old)):
            moved = line + new.lineno - old.lineno
            if [each.strip() for each in update.build.outline.lines[moved - 1 : moved]] == [text]:
                return Position(code.co_filename, moved, text)
    return Position(code.co_filename, line, text, is_edited=True)


def renumber(frame: FrameType, error: BaseException, entry: TracebackType) -> None:
    """Replace the entry that the frame has just added, if an edit has moved or changed its line."""
    if entry.tb_frame is not frame or not is_set(frame.f_globals, frame.f_code.co_names[-1]):
        return
    if entry.tb_lasti >= 0 and entry.tb_lineno:
        position = position_of(frame, entry.tb_lasti, entry.tb_lineno)
        if position.is_edited or position.line != entry.tb_lineno:
            BaseException.with_traceback(error, entry_at(frame, position, entry.tb_next))


def passes_outdated_code(entry: TracebackType | None) -> bool:
    """Tell whether a traceback has a call that has not run all of its function's newest text."""
    while entry:
        frame, history = entry.tb_frame, history_in(entry.tb_frame)
        if frame.f_code.co_filename.endswith(BEFORE_AN_EDIT) or lineage_of(frame.f_code).missed:
            return True
        if history and is_set(history.namespace, frame.f_code.co_names[-1]):
            try:
                if newest_update(history, frame.f_code).is_edited:
                    return True
            except NoSwitch:
                return True
        entry = entry.tb_next
    return False


def entry_at(frame: FrameType, position: Position, inner: TracebackType | None) -> TracebackType:
    """Make a traceback entry. With no offset it is shown by its line, not by old columns."""
    if position.is_edited:
        frame = _stand_in(frame, position)
    return TracebackType(inner, frame, -1, position.line)


def _stand_in(frame: FrameType, position: Position) -> FrameType:
    """Make a frame with the same name and variables, whose file is the text before the edit."""
    history, code = history_in(frame), frame.f_code
    assert history
    name = position.file + BEFORE_AN_EDIT
    lines = [line + "\n" for line in source_of(history, code).lines]
    linecache.cache[name] = 0, None, lines, name
    raising = compile("\n" * (position.line - 1) + "raise LookupError", name, "exec")
    raising = raising.replace(co_name=code.co_name, co_qualname=code.co_qualname)
    try:
        exec(raising, frame.f_globals, dict(frame.f_locals))
    except Exception as error:
        assert error.__traceback__ and error.__traceback__.tb_next
        return error.__traceback__.tb_next.tb_frame
    raise AssertionError
