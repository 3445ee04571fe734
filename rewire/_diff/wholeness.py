"""Finds the edited statements ahead of a frame that rely on an edit which the frame has passed."""

import ast
from collections.abc import Collection, Iterator
from typing import NamedTuple

from rewire._diff.names import Path
from rewire._diff.switches import Switch


class Reliance(NamedTuple):
    """A read, by an edited statement ahead, of something that a passed edit would have changed."""

    path: Path
    passed: ast.stmt
    is_certain: bool  # if not, all is well as long as the path leads to something


class _Cause(NamedTuple):
    """The passed statement because of which a value is not what the new source would make it."""

    node: ast.stmt
    is_other_value: bool  # the name now stands for something of another origin
    is_new_effect: bool  # a new statement acts on the object


def reliances(
    switch: Switch, caught_up: Collection[ast.stmt], edited_names: Collection[str]
) -> Iterator[Reliance]:
    """`caught_up` are passed edits that take effect. `edited_names` are of edited functions."""
    causes = _affected(switch, caught_up, edited_names)
    if not causes:
        return
    old_reads = switch.alignment.old.all_uses.reads
    for node in switch.ahead:
        if switch.alignment.is_changed(node):
            for path in sorted(switch.new.uses(node).reads, key=str):
                cause = _cause_of(path, causes)
                # One that the frame has passed comes next in a pass that is new code throughout.
                if cause and not (node in switch.passed and switch.runs_again(cause.node)):
                    is_new = path not in old_reads
                    is_certain = cause.is_other_value or (cause.is_new_effect and is_new)
                    if is_certain or is_new:
                        yield Reliance(path, cause.node, is_certain)


def _affected(
    switch: Switch, caught_up: Collection[ast.stmt], edited_names: Collection[str]
) -> dict[Path, _Cause]:
    alignment = switch.alignment
    causes: dict[Path, _Cause] = {}
    for node in switch.passed:
        uses, earlier = switch.new.uses(node), alignment.earlier.get(node)
        # What ran above a loop is state that the user may well have edited for the next call.
        is_recent = switch.is_in_this_pass(node)
        if alignment.is_changed(node) and node not in caught_up:
            same_calls = earlier and uses.calls and uses.calls == alignment.old.uses(earlier).calls
            bound = _Cause(node, is_recent and not same_calls, False)
            filled = _Cause(node, False, is_recent and not earlier)
        elif is_recent and switch.loops and any(path[-1] in edited_names for path in uses.calls):
            bound, filled = _Cause(node, True, False), None  # it holds what the old one returned
        elif cause := next(filter(None, (_cause_of(p, causes) for p in uses.reads)), None):
            bound = filled = _Cause(cause.node, False, False)
        else:
            continue
        causes |= dict.fromkeys([*((name,) for name in uses.binds), *uses.stores], bound)
        if filled and not uses.stores:
            causes |= dict.fromkeys(uses.fills - causes.keys(), filled)
    return causes


def _cause_of(path: Path, causes: dict[Path, _Cause]) -> _Cause | None:
    return next((causes[path[:n]] for n in range(1, len(path) + 1) if path[:n] in causes), None)
