"""Every shape of callable, forwarded through its prologue."""

import inspect
import sys

import pytest
from live import watched_folder

# The parameters, an expression that shows them, and a call's arguments.
SIGNATURES = {
    "none": ("", "()", (), {}),
    "positional": ("a, b=2", "(a, b)", (1,), {}),
    "keyword_only": ("a, /, *, b, c=3", "(a, b, c)", (1,), {"b": 2}),
    "stars": ("a, /, *rest, b, **more", "(a, rest, b, more)", (1, 2, 3), {"b": 4, "a": 5}),
    "cells": ("a, *rest, **more", "(lambda: (a, rest, more))()", (1, 2), {"b": 3}),
}
KINDS = {
    "function": "def f({0}): return {1}",
    "lambda": "f = lambda {0}: {1}",
    "generator": "def f({0}): yield {1}",
    "coroutine": "async def f({0}): return {1}",
    "async_generator": "async def f({0}): yield {1}",
    "method": "class C:\n        def f(self, {0}): super(); return {1}\n    f = C().f",
    "classmethod": "class C:\n     @classmethod\n     def f(cls, {0}): return {1}\n    f = C.f",
}
SHAPES = [(kind, signature) for kind in KINDS for signature in SIGNATURES]


def source(version):
    """A factory for each shape, so that all of them capture a cell."""
    parts = []
    for kind, signature in SHAPES:
        parameters, shown = SIGNATURES[signature][:2]
        definition = KINDS[kind].format(parameters, f"({version!r}, captured, {shown})")
        parts.append(f"def {kind}_{signature}(captured):\n    {definition}\n    return f\n")
    return "".join(parts)


@pytest.fixture(scope="module")
def callables():
    """For each shape, one that was made before an edit and one from a fresh start."""
    fresh = {}
    exec(source("new"), fresh)
    with watched_folder(relink=False) as live:
        lib = live.load(source("old"))
        names = {shape: "_".join(shape) for shape in SHAPES}
        made = {shape: (vars(lib)[name](7), fresh[name](7)) for shape, name in names.items()}
        live.save(source("new"))
    return made


def result_of(function, signature):
    args, kwargs = SIGNATURES[signature][2:]
    result = function(*args, **kwargs)
    if inspect.isgenerator(result):
        return list(result)
    if inspect.isasyncgen(result):
        return [finished(anext(result)), finished(result.aclose())]
    return finished(result) if inspect.iscoroutine(result) else result


def finished(awaitable):
    try:
        awaitable.send(None)
    except StopIteration as end:
        return end.value
    raise AssertionError("it is still waiting")


@pytest.mark.parametrize(("kind", "signature"), SHAPES)
def test_call_is_forwarded_with_balanced_events(callables, kind, signature):
    old, fresh = callables[kind, signature]
    assert "old" in repr(old.__code__.co_consts)
    expected = result_of(fresh, signature)
    assert result_of(old, signature) == expected
    for install, current in (sys.settrace, sys.gettrace), (sys.setprofile, sys.getprofile):
        events = []

        def observe(frame, event, argument, events=events):
            if event in ("call", "return"):
                events.append((event, frame))
            return observe

        earlier = current()
        install(observe)
        try:
            result = result_of(old, signature)
        finally:
            install(earlier)
        assert result == expected
        stack = []
        for event, frame in events:
            if event == "call":
                stack.append(frame)
            else:
                assert stack.pop() is frame
        assert not stack
        assert any(frame.f_code.co_name == "__execute__" for _, frame in events)
