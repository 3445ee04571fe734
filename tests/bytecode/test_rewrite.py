"""Rewritten code, with no edit, against the compiler's own."""

import marshal
import os
import sys
import textwrap
from pathlib import Path
from types import FunctionType

import pytest
from bytecode import Bytecode
from harness import CHECKOUT

from rewire._loading import registry
from rewire._loading.instrument import instrument
from tools.invisibility import verifier
from tools.invisibility.expected import INSPECT_BYTECODE

STDLIB = Path(os.__file__).parent

LOOPS = '''
import contextlib

def plain(n):
    total = 0
    for i in range(n):
        if i == 1:
            continue
        for j in [k for k in range(i) for _ in "ab"]:
            total += j
    else:
        total += 100
    return total

def conditions(n):
    seen = []
    while (
        n > 0
        and [k for k in range(n)]
    ):
        n -= 1
        seen.append(n)
    left = 3
    while left:
        left = left - 1
    while max([0, 1], key=lambda x: [k for k in range(x)]) > left: left += 1
    return seen, left

def endless(n):
    """
    while this looks like a loop:
    """
    while True:
        while 1:
            n -= 1
            if n % 2:
                break
        if n < 0:
            return n

def blocks(n):
    log = []
    with contextlib.suppress(KeyError), contextlib.nullcontext():
        try:
            for i in range(n):
                try:
                    1 // i
                except ZeroDivisionError:
                    while len(log) < 2:
                        log.append(i)
            raise KeyError
        finally:
            for i in range(2):
                log.append("finally")
    return log

def generator(n):
    def numbers():
        for i in range(n):
            yield from (i, -i)
    return list(numbers())

def coroutine(n):
    async def numbers():
        for i in range(n):
            yield i
    async def total():
        found = [i async for i in numbers()]
        async for i in numbers():
            found.append(i)
        return found
    try:
        total().send(None)
    except StopIteration as end:
        return end.value
'''
LOOPING = ["plain", "conditions", "endless", "blocks", "generator", "coroutine"]


def both(text):
    """The namespaces of a plain and of a rewritten run."""
    source, rewriting = textwrap.dedent(text).encode(), registry.Rewriting()
    plain, rewritten = {}, {}
    exec(compile(source, "<sample>", "exec"), plain)
    image = instrument(source, "<sample>", rewriting)
    exec(registry.attach(image, "<sample>", rewriting), rewritten)
    return plain, rewritten


def traced(call):
    events = []

    def trace(frame, event, argument):
        if frame.f_code.co_filename == "<sample>":
            events.append((frame.f_code.co_name, event, frame.f_lineno))
            return trace

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        return call(), events
    finally:
        sys.settrace(earlier)


def assert_verified(text):
    count, faults = verifier.verify(text.encode(), "<sample>")
    assert count and not faults


@pytest.mark.parametrize(
    "name", ["asyncio/base_events.py", "contextlib.py", "dataclasses.py", "tokenize.py", "shlex.py"]
)
def test_standard_module_passes_the_verifier(name):
    assert_verified((STDLIB / name).read_text(encoding="utf-8"))


@pytest.mark.parametrize("indent", ["    ", "\t"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_loops_pass_the_verifier(indent, newline):
    assert_verified(LOOPS.replace("    ", indent).replace("\n", newline))


def test_verifier_notices_a_loop_without_a_check(monkeypatch):
    unchecked = registry.Rewriting(live_loops=False)
    monkeypatch.setattr(verifier, "Rewriting", lambda: unchecked)
    faults = verifier.verify(LOOPS.encode(), "<sample>")[1]
    assert len(faults) == 7 and all("a loop has no check" in fault for fault in faults)


def test_verifier_notices_a_small_stack():
    source = b"def f(a, b, c): pass"
    codes = compile(source, "f", "exec"), instrument(source, "f", registry.Rewriting())[0]
    _, (original, rewritten) = verifier.pairs(*codes)
    with pytest.raises(verifier.Fault, match="too small"):
        verifier.verify_code(original, rewritten.replace(co_stacksize=3), verifier.Syntax(source))


def test_lambda_in_a_while_header_has_no_check():
    code = both(LOOPS)[1]["conditions"].__code__
    [key] = [each for each in code.co_consts if getattr(each, "co_name", "") == "<lambda>"]
    assert "__switch__" in code.co_names and "__switch__" not in key.co_names


@pytest.mark.parametrize("name", LOOPING)
def test_tracer_sees_the_same_events(name):
    plain, rewritten = both(LOOPS)
    assert traced(lambda: rewritten[name](4)) == traced(lambda: plain[name](4))


@pytest.mark.parametrize("name", LOOPING)
def test_marshalled_code_runs_with_other_globals(name):
    plain, rewritten = both(LOOPS)
    code = marshal.loads(marshal.dumps(rewritten[name].__code__))
    assert code == rewritten[name].__code__
    assert FunctionType(code, {"contextlib": plain["contextlib"]})(4) == plain[name](4)


@pytest.mark.parametrize("name", ["plain", "endless", "blocks"])
def test_code_survives_a_round_trip_through_bytecode(name):
    plain, rewritten = both(LOOPS)
    code = Bytecode.from_code(rewritten[name].__code__).to_code()
    assert code.co_stacksize <= rewritten[name].__code__.co_stacksize
    assert FunctionType(code, rewritten)(4) == plain[name](4)


def test_jumps_that_outgrow_one_byte():
    """Each length puts another of the loops' jumps on the boundary."""
    template = "def f{0}(n):\n for i in range(n):\n  while n:\n   n -= 1\n{1} return i\n"
    text = "".join(template.format(size, "   i = -i\n" * size) for size in range(30, 130, 3))
    assert_verified(text)
    plain, rewritten = both(text)
    assert all(rewritten[name](3) == plain[name](3) for name in plain if name[0] == "f")


def large_function(marker):
    """Over 256 names, constants, locals and cells, and a body of over 65,536 units."""
    numbers, links = range(300), 44 if sys.version_info < (3, 12) else 22
    lines = [
        f"def f(pause, {', '.join(f'p{n}={n}' for n in numbers)}):",
        f"    lambda: ({', '.join(f'p{n}' for n in numbers)})",
        "    log = []",
        "    for turn in range(2):",
        "        if pause is None:",
        *(f"            v{n} = log{f'.a{n}' * links} + {n}.5" for n in numbers),
        f"        log.append(({marker!r}, p299))",
        "        pause(turn)",
        "    return log",
    ]
    return "\n".join(lines) + "\n"


def test_large_function_is_verified_forwards_and_switches(live):
    assert_verified(large_function("old"))
    lib = live.load(large_function("old"))
    assert len(lib.f.__code__.co_code) > 2 * 65536
    unlinked = FunctionType(lib.f.__code__, vars(lib), "f", lib.f.__defaults__)
    log = lib.f(lambda turn: turn or live.edit("'old'", "'new'"))
    assert log == [("old", 299), ("new", 299)]
    assert unlinked(lambda turn: None, p299=1) == [("new", 1)] * 2


@pytest.mark.parametrize(
    ("use", "switches"),
    [("late = 0; log.append(late)", True), ("log.append(late); late = 0", False)],
)
def test_local_without_a_value_is_never_loaded_unchecked(live, use, switches):
    lib = live.load("""
        def f(pause):
            log, late = [], 1
            del late
            for turn in range(2):
                log.append("old")
                pause(turn)
            return log
    """)

    def pause(turn):
        if turn == 0:
            live.replace("    del late\n", "")
            live.edit('log.append("old")', use)

    if sys.version_info < (3, 12) and not switches:  # which checks every load
        with pytest.raises(UnboundLocalError):
            lib.f(pause)
    else:
        assert lib.f(pause) == ["old", 0 if switches else "old"]


def test_docs_list_the_tests_that_inspect_bytecode():
    page = (CHECKOUT / "docs/compatibility.md").read_text(encoding="utf-8")
    assert not [test for test in INSPECT_BYTECODE if f"`{test.rpartition('.')[2]}`" not in page]
