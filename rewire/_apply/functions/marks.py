"""Decorators that note a function's code in a set, as those do that hide frames from tracebacks."""

import ast
from types import CodeType, FunctionType

from rewire._apply.functions.swap import CodeSwap
from rewire._apply.journal.values import resolve
from rewire._diff.names import path_of
from rewire._model import raw


def renew_code_marks(swap: CodeSwap) -> None:
    """After the commit. The decorator does not run again, so its set has only the old code."""
    namespace = swap.history.namespace
    for diff in swap.plan.members.values():
        if not (
            diff.old and diff.new and diff.new.definition.type.descriptor in swap.plan.changed_types
        ):
            continue
        decorators: list[ast.expr] = getattr(diff.new.node, "decorator_list", [])
        for path in filter(None, map(path_of, decorators)):
            for marked in _sets_of_code(resolve(namespace.get(path[0], raw.MISSING), path[1:])):
                old = diff.old.definition.code
                places = {(c.co_qualname, c.co_filename) for c in marked if type(c) is CodeType}
                if (old.co_qualname, old.co_filename) in places:
                    marked.update(function.__code__ for function in swap.functions(diff))


def _sets_of_code(decorator: object) -> list[set[object]]:
    if type(decorator) is not FunctionType or "__code__" not in decorator.__code__.co_names:
        return []
    values = map(decorator.__globals__.get, decorator.__code__.co_names)
    return [value for value in values if type(value) is set]
