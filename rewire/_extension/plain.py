"""Rebuilds a watched function as the compiler made it, for libraries that read bytecode."""

from __future__ import annotations

from functools import lru_cache
from types import CodeType, FunctionType

from rewire._bytecode import shapes
from rewire._diff.source import Outline
from rewire._loading import registry
from rewire._runtime.history import History
from rewire._runtime.members import marked_like
from rewire._runtime.switching import history_of


def plain_copy(function: FunctionType) -> FunctionType:
    """Return a copy that does what a call would do now, and needs nothing of rewire's."""
    code = function.__code__
    history = _history_of(code)
    member = history and history.member_of(code)
    if not (history and member):
        return function
    newest = member(code, function.__closure__ or (), ())
    if type(newest) is not FunctionType:
        return function
    if newest.__globals__ is not history.namespace:  # it has moved to another file
        return plain_copy(newest)
    compiled = marked_like(_compilers_code(history, newest.__code__), code)
    copy = FunctionType(
        compiled, function.__globals__, function.__name__, function.__defaults__, newest.__closure__
    )
    for name in ("__kwdefaults__", "__qualname__", "__module__", "__doc__", "__annotations__"):
        setattr(copy, name, getattr(function, name))
    vars(copy).update(vars(function))
    return copy


def _history_of(code: CodeType) -> History | None:
    """Find a code's history by its flag, since a library may have given it other globals."""
    if label := shapes.label(code):
        for module in reversed(registry.modules()):
            if module.filename == code.co_filename:
                if label[0] in (module.history.versions if module.history else module.flags):
                    return history_of(module)
    return None


def _compilers_code(history: History, code: CodeType) -> CodeType:
    flag, descriptor = shapes.label(code) or ("", "")
    outline, flags = history.current()
    if flag in flags.values():
        return outline.by_descriptor[descriptor].code
    # A closure that could not follow an edit, or code whose batch is still under way.
    outline = _outline(history.versions[flag].source, code.co_filename)
    definition = outline.definition_like(code)
    return definition.code if definition else code


@lru_cache(maxsize=2)
def _outline(source: bytes, filename: str) -> Outline:
    return Outline(source, filename)
