"""Keeps what was learnt about a method by its text, so that a save looks only at edited ones."""

import ast
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from rewire._apply.classes.fields.slicing import Constructor
from rewire._diff.source import Source, statements

T = TypeVar("T")


def methods_of(node: ast.ClassDef) -> dict[str, ast.FunctionDef]:
    steps = statements(node.body, into_scopes=False)
    return {step.name: step for step in steps if isinstance(step, ast.FunctionDef)}


class Latest(Generic[T]):
    """A cache of the results that were last asked for."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._results: dict[Hashable, T] = {}

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        results = self._results
        results[key] = result = results.pop(key) if key in results else compute()
        if len(results) > self._size:
            del results[next(iter(results))]
        return result


_analyses = Latest[Constructor](64)


def analysis_of(source: Source, method: ast.FunctionDef) -> Constructor:
    """Analyse a method. The result is shared, and may have the lines of another with this text."""
    return _analyses.get(source.text_of(method), lambda: Constructor(method))
