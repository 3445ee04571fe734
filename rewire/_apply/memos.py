"""Globals that a function computes on its first call, and that the source starts at None."""

import ast
import sys
from collections.abc import Iterator

from rewire._apply.functions.swap import CodeSwap
from rewire._diff.members import MemberDiff
from rewire._diff.names import uses_of
from rewire._diff.source import FunctionNode
from rewire._model import raw
from rewire._model.notes import Code


def forget_positions(swap: CodeSwap) -> None:
    """A remembered line of a function is no state: once the function has moved, it is wrong."""
    namespace = swap.history.namespace
    summary = raw.own_dict(sys.modules.get("traceback")).get("FrameSummary")
    for diff, name in _memos(swap) if "extract_stack" in swap.plan.new.text else ():
        assert diff.old and diff.new
        if type(namespace[name]) is summary and (diff.edited or diff.old.line != diff.new.line):
            swap.transaction.journal.protect_item(namespace, name)
            namespace[name] = None


def note_stale_memos(swap: CodeSwap) -> None:
    for diff, name in _memos(swap, only_edited=True):
        cause = diff.latest.definition.code.co_qualname
        reason = f"stale: the old `{cause}` computed it, and the new one finds it already set"
        advice = "set it back to None, or restart the program"
        swap.transaction.report.note(
            Code.STALE_GLOBAL.note(name, swap.plan.new.filename, diff.latest.line, reason, advice)
        )


def _memos(swap: CodeSwap, *, only_edited: bool = False) -> Iterator[tuple[MemberDiff, str]]:
    for diff in swap.plan.members.values() if "global " in swap.plan.new.text else ():
        if not (diff.old and diff.new and "global " in diff.new.text):
            continue
        if isinstance(diff.new.node, FunctionNode) and diff.old.node:
            old, new = _computed_once(diff.old.node), _computed_once(diff.new.node)
            for name in sorted(old.keys() & new.keys()):
                if swap.history.namespace.get(name) is not None:
                    if old[name] != new[name] or not only_edited:
                        yield diff, name


def _computed_once(function: ast.AST) -> dict[str, str]:
    """For `x = x or ...` and `if x is None: x = ...`, the name and how it is computed."""
    declared: set[str] = set()
    found = {}
    for node in ast.walk(function):
        match node:
            case ast.Global(names):
                declared.update(names)
            case ast.Assign([ast.Name(name)], ast.BoolOp(ast.Or(), [ast.Name(first), *_])):
                if name == first:
                    found[name] = ast.dump(node)
            case ast.If(ast.Compare(ast.Name(name), [ast.Is()], [ast.Constant(None)]), body):
                if name in uses_of(*body).binds:
                    found[name] = "".join(map(ast.dump, body))
    return {name: form for name, form in found.items() if name in declared}
