"""Names what running calls hold of a global that has a new value: locals and iterators."""

import ast
import gc
import sys
from collections.abc import Collection, Iterator
from types import FrameType

from rewire._bytecode import shapes
from rewire._bytecode.definitions import names_used
from rewire._diagnose.lasting import lasting_calls
from rewire._diff.names import Path
from rewire._diff.switches import NoSwitch
from rewire._loading.recording import is_set
from rewire._model import raw
from rewire._model.events import Note
from rewire._model.notes import Code, listed
from rewire._runtime import frames, lookup, switching
from rewire._runtime.applied import AppliedModule
from rewire._runtime.calls import RunningCode
from rewire._runtime.history import History, module_in
from rewire._runtime.transfer import CALL_AGAIN, RESTART


def calls_with_old_values(applied: AppliedModule, patience: float) -> Iterator[Note]:
    """Name the loops over such a global, and the locals of lasting calls that were made of it."""
    history, rebound = applied.history, applied.rebound.keys()
    if not rebound:
        return
    on_locals: dict[FrameType, list[Note]] = {}
    for frame, _, _ in frames.all_waiting():
        code, module = frame.f_code, module_in(frame)
        if module is None or frame in frames.paused or names_used(code).isdisjoint(rebound):
            continue
        try:
            running = RunningCode(switching.history_of(module), code)
        except (NoSwitch, KeyError):
            continue
        if (node := running.statement_of(frame)) is None:
            continue
        switches = module is history.module and is_set(history.namespace, code.co_names[-1])
        if not switches:  # a switch takes the new bound, or names the loop
            yield from _old_iterator(applied, running, frame, node)
        if not running.is_module:
            on_locals[frame] = list(_old_locals(applied, running, frame, node, switches))
    if any(on_locals.values()):
        here = set(frames.working_frames(sys._getframe()))
        lasting = lasting_calls(
            lambda: (each for each in frames.all_waiting() if on_locals.get(each.frame)),
            here,
            patience,
        )
        yield from dict.fromkeys(note for each in lasting for note in on_locals[each.frame])


def _old_iterator(
    applied: AppliedModule, running: RunningCode, frame: FrameType, node: ast.stmt
) -> Iterator[Note]:
    loop = next(iter(running.statements.loops_around(node)), None)
    if isinstance(loop, ast.For | ast.AsyncFor):
        paths = running.statements.uses(loop).reads
        if any(_global_on(path, frame, applied.history, applied.rebound) for path in paths):
            name = running.statements.source.headline(loop)
            reason = "this loop goes on with the iterator that it had"
            advice = RESTART if running.is_module else CALL_AGAIN
            place = frame.f_code.co_filename, loop.lineno
            yield Code.KEPT_ITERATOR.note(name, *place, reason, advice)


def _old_locals(
    applied: AppliedModule, running: RunningCode, frame: FrameType, node: ast.stmt, switches: bool
) -> Iterator[Note]:
    """Name each assignment that the call has passed for good, unless the call binds it again."""
    statements, namespace = running.statements, applied.history.namespace
    binders = [name for each in statements.level for name in statements.uses(each).binds]
    for passed in statements.before(node):
        uses = statements.uses(passed)
        if not isinstance(passed, ast.Assign | ast.AnnAssign) or statements.loops_around(passed):
            continue
        if len(uses.binds) != 1 or binders.count(local := min(uses.binds)) > 1:
            continue
        if switches and not uses.has_call:  # the switch lets it follow
            continue
        found = (_global_on(path, frame, applied.history, applied.rebound) for path in uses.passes)
        names = [name for name in found if name and applied.rebound[name] is not raw.MISSING]
        # An object that is updated in place has reached whoever holds it.
        names = [
            name
            for name in sorted(names)
            if applied.rebound[name] is not namespace.get(name)
            or not _holds(frame, local, namespace[name])
        ]
        if names:
            reason = f"stale: this call has made it of the old {listed(names)}, and has gone on"
            place = frame.f_code.co_filename, passed.lineno
            yield Code.PASSED_STATEMENT.note(local, *place, reason, CALL_AGAIN)


def _holds(frame: FrameType, local: str, value: object) -> bool:
    """Tell whether a local is a value, or has it among its attributes or items."""
    held = frame.f_locals.get(local)  # its slots cannot be read safely while its thread runs
    inner = [held, *gc.get_referents(held), *raw.own_dict(held).values()]
    return any(each is value for each in inner)


def _global_on(
    path: Path, frame: FrameType, history: History, names: Collection[str]
) -> str | None:
    """Return the one of these globals of the module through which the frame reads a path."""
    if path[0] in shapes.slot_names(frame.f_code):
        return None
    if frame.f_globals is history.namespace:
        return path[0] if path[0] in names else None
    scope = lookup.lookup_in(frame.f_globals)
    for n in range(1, len(path)):
        if path[n] in names and raw.own_dict(lookup.resolve(path[:n], scope)) is history.namespace:
            return str(path[n])
    return None
