"""Frames that switch to new code at the head of a loop."""

import asyncio
import gc
import sys
import traceback
import weakref

import pytest
from live import watched_folder


def editing(live, *replacements, at=0):
    """A `pause(n)` for the program to call, which saves an edit on pass `at`."""

    def pause(n):
        if n == at:
            for old, new in replacements:
                live.replace(old, new)
            live.reload()

    return pause


def test_new_condition_is_tested_before_the_next_pass(live):
    lib = live.load("""
        def run(pause):
            n = 0
            while n < 3:
                pause(n)
                n += 1
            return "old", n
    """)
    assert lib.run(editing(live, ("n < 3", "n < 5"), ("old", "new"), at=2)) == ("new", 5)


def test_one_line_loop_and_condition_with_an_effect(live):
    lib = live.load("""
        def run(items, pause, n=0):
            out = []
            while (item := next(items, None)): out.append(item); pause(item)
            while n < 4: n = n + (pause(n + 10) or 1)
            return out, n
    """)
    first = editing(live, ("append(item)", "append(-item)"), at=1)
    second = editing(live, ("or 1", "or 5"), at=10)
    assert lib.run(iter([1, 2, 3]), lambda n: first(n) or second(n)) == ([1, -2, -3], 6)


def test_cells_stay_shared_with_closures(live):
    lib = live.load("""
        def run(pause):
            total = 0
            peek = lambda: total
            for n in range(3):
                total += 1
                pause(n)
            return peek(), total
    """)
    change = editing(live, ("+= 1", "+= 10"), ("peek(), total", "peek(), (lambda: n)()"))
    assert lib.run(change) == (21, 2)


def test_method_keeps_super_and_private_names(live):
    lib = live.load("""
        class Base:
            def step(self): return 5
        class Child(Base):
            __gain = 2
            def run(self, pause):
                out = []
                for n in range(2):
                    out.append(0)
                    pause(n)
                return out
    """)
    above = ("out = []", "out = []; __g = self.__gain")
    assert lib.Child().run(editing(live, above, ("(0)", "(super().step() * __g)"))) == [0, 10]


def test_new_locals_are_computed_and_other_statements_above_are_not_run(live, notes):
    lib = live.load("""
        def run(pause, log):
            log.append("start")
            speed = 1
            for n in range(2):
                log.append(speed)
                pause(n)
    """)
    above = """speed = 2
    import math
    table: dict = {}
    table["k"] = speed + math.floor(0.5)
    if n_is_new := True:
        def helper(): return table["k"], n"""
    log = []
    lib.run(
        editing(
            live, ("speed = 1", above), ("append(speed)", "append(helper())"), ("start", "begin")
        ),
        log,
    )
    assert log == ["start", 1, (2, 1)]
    assert [note.name for note in notes] == ['log.append("begin")']


def test_new_parameter_gets_its_default(live):
    lib = live.load("""
        def run(pause):
            for n in range(2):
                pause(n)
            return 0
    """)
    assert (
        lib.run(editing(live, ("(pause):", "(pause, extra=7):"), ("return 0", "return extra"))) == 7
    )


@pytest.mark.parametrize(
    ("replacement", "reason"),
    [
        (("for n in range(3):", "while out:"), "gone"),
        (("for n in range(3):", "for n, _ in enumerate('abc'):"), "gone"),
        (("    if True:", "    with open(__file__):"), "blocks around it changed"),
        (("    out = []", "    out = []; new = 1 / 0"), "ZeroDivisionError"),
        (("    return out", "    yield out"), "another kind"),
        (("def run(pause):", "def other(pause):"), "definition is gone"),
    ],
)
def test_frame_that_cannot_switch_finishes_on_old_code_and_is_named(
    live, notes, replacement, reason
):
    lib = live.load("""
        def run(pause):
            out = []
            if True:
                for n in range(3):
                    out.append("old")
                    pause(n)
            return out
    """)
    assert lib.run(editing(live, replacement, ("old", "new"))) == ["old"] * 3
    (note,) = notes
    assert note.name == "run" and "still running old code" in note.reason and reason in note.reason


def test_unbound_local_is_never_loaded_unchecked(live):
    lib = live.load("""
        def run(pause):
            gone = 1
            del gone
            for n in range(2):
                pause(n)
            return "old"
    """)
    try:
        result = lib.run(editing(live, ("del gone", "pass"), ('"old"', "gone")))
    except UnboundLocalError:
        result = "old"
    assert result == "old"


def test_refused_frame_switches_once_the_edit_is_mended(live):
    lib = live.load("""
        def count():
            for n in range(9):
                yield "old"
    """)
    numbers = lib.count()
    next(numbers)
    live.save("def count():\n    yield")
    assert next(numbers) == "old"
    live.save("def count():\n    for n in range(9):\n        yield n")
    assert next(numbers) == 2


def test_other_iterable_is_named(live, notes):
    lib = live.load("def count():\n    for n in range(3):\n        yield n")
    numbers = lib.count()
    next(numbers)
    live.edit("range(3)", "[7, 8, 9]")
    assert list(numbers) == [1, 2] and "iterator that it had" in notes[0].reason


def test_call_without_a_loop_is_named(live):
    lib = live.load("def run(pause):\n    return pause(), 1")
    outcome, value = lib.run(lambda: live.edit(", 1", ", 2"))
    assert value == 1 and "still running old code" in outcome.notes[0].reason


def test_many_edits_cost_no_stack_and_free_their_code(live):
    lib = live.load("""
        import sys, traceback
        def run(pause):
            for n in range(30):
                pause(n, 0, len(traceback.extract_stack()), sys._getframe().f_code)
    """)
    depths, codes = [], []

    def pause(n, version, depth, code):
        assert version == n
        depths.append(depth)
        codes.append(weakref.ref(code))
        live.edit(f"n, {n},", f"n, {n + 1},")

    lib.run(pause)
    gc.collect()
    assert len(set(depths[1:])) == 1 and sum(code() is not None for code in codes) <= 2


def test_old_frame_lets_go_of_its_locals(live):
    lib = live.load("""
        class Big: pass
        def run(pause):
            big = Big()
            held = __import__("weakref").ref(big)
            for n in range(2):
                pause(n)
            del big
            return held()
    """)
    assert lib.run(editing(live, ("pause(n)", "pause(n); pass"))) is None


def test_traceback_has_one_entry_with_the_new_line(live):
    lib = live.load("def run(pause):\n    for n in range(2):\n        pause(n)\n")
    with pytest.raises(KeyError) as caught:
        lib.run(editing(live, ("pause(n)\n", "pause(n)\n        raise KeyError\n")))
    frames = traceback.extract_tb(caught.tb)
    assert [(f.lineno, f.line) for f in frames if f.name == "run"] == [(4, "raise KeyError")]


def test_generator_protocol_after_a_switch(live):
    lib = live.load("""
        def echo(log):
            try:
                while True:
                    try:
                        log.append((yield "old"))
                    except KeyError:
                        return "caught"
            finally:
                log.append("closed")
    """)
    thrown, closed, log = lib.echo([]), lib.echo(log := []), log
    next(thrown), next(closed)
    live.edit("old", "new")
    assert (thrown.send(1), closed.send(1), closed.send(2)) == ("new",) * 3
    with pytest.raises(StopIteration, match="caught"):
        thrown.throw(KeyError())
    closed.close()
    assert log == [1, 2, "closed"]


def test_generator_that_loops_while_handling_an_exception(live):
    lib = live.load("""
        import sys
        def run():
            try:
                raise KeyError
            except KeyError:
                for n in range(2):
                    yield "old", sys.exc_info()[0]
            yield "after", sys.exc_info()[0]
    """)
    items = lib.run()
    next(items)
    live.edit("old", "new")
    assert list(items) == [("new", KeyError), ("after", None)]


def test_async_generator_awaits_yields_and_closes_after_a_switch(live):
    lib = live.load("""
        import asyncio, contextlib
        @contextlib.asynccontextmanager
        async def session(log):
            try:
                yield
            finally:
                await asyncio.sleep(0)
                log.append("exit")
        async def source():
            for n in range(9):
                yield n
        async def feed(log):
            async with session(log):
                async for n in source():
                    await asyncio.sleep(0)
                    log.append((yield "old", n))
    """)

    async def go():
        feed = lib.feed(log := [])
        seen = [await feed.asend(None)]
        live.edit("old", "new")
        seen.append(await feed.asend("a"))
        live.edit("new", "newer")
        seen.append(await feed.asend("b"))
        await feed.aclose()
        return seen, log

    assert asyncio.run(go()) == ([("old", 0), ("new", 1), ("newer", 2)], ["a", "b", "exit"])


def test_loop_in_a_finally_block_still_lets_the_exception_through(live):
    lib = live.load("""
        def run(pause, log, fail):
            try:
                if fail:
                    raise KeyError
            finally:
                for n in range(2):
                    log.append("old")
                    pause(n)
    """)
    with pytest.raises(KeyError):
        lib.run(editing(live, ("old", "new")), log := [], True)
    assert log == ["old", "new"]


def test_without_live_loops_the_frame_is_named():
    with watched_folder(live_loops=False) as live:
        lib = live.load("def run(pause):\n    for n in range(2):\n        yield 'old', pause(n)")
        (_, outcome), second = lib.run(lambda n: n or live.edit("old", "new"))
    assert second[0] == "old" and "still running old code" in outcome.notes[0].reason


def test_tracer_sees_balanced_events_through_a_switch(live):
    lib = live.load("def count():\n    for n in range(3):\n        yield 1")
    numbers = lib.count()
    next(numbers)
    live.edit("1", "2")
    events = []
    sys.setprofile(lambda frame, event, _: frame.f_code.co_name == "count" and events.append(event))
    try:
        rest = list(numbers)
    finally:
        sys.setprofile(None)
    assert rest == [2, 2] and events.count("call") == events.count("return")


def test_renamed_variables_keep_their_values(live, notes):
    lib = live.load("""
        def run(pause, start):
            total = start + 1
            for i in range(2):
                for n in range(2):
                    total += 10 + i
                    pause(n + i * 2)
            return total, start
    """)
    renames = [("total", "summed")] * 3 + [("start", "first")] * 3
    renames += [("for i", "for row"), ("+ i\n", "+ row\n"), ("+ i *", "+ row *")]
    assert lib.run(editing(live, *renames), 100) == (143, 100) and not notes


def test_variable_that_needs_an_earlier_pass_keeps_the_frame_on_old_code(live, notes):
    lib = live.load("""
        def run(pause, out):
            for n in range(3):
                out.append("old")
                pause(n)
    """)
    body = "out.append(previous := previous + n)"
    lib.run(editing(live, ('out.append("old")', body)), out := [])
    assert out == ["old"] * 3 and "`previous`" in notes[0].reason


def test_new_variable_of_the_body_may_be_used_after_the_loop(live):
    lib = live.load("def run(pause):\n    for n in range(3):\n        pause(n)\n    return None")
    assert lib.run(editing(live, ("pause(n)", "last = n"), ("None", "last"))) == 2


def test_frame_whose_inner_loop_is_gone_switches_at_the_outer_one(live, notes):
    lib = live.load("""
        def run(pause):
            for n in range(2):
                for _ in "ab":
                    yield "old"
                    pause(n)
    """)
    done = []
    change = editing(live, ('for _ in "ab":', "if True:"), ("old", "new"))
    items = lib.run(lambda n: done or done.append(change(n)))
    assert list(items) == ["old", "old", "new"] and not notes


@pytest.mark.parametrize(
    ("body", "result"),
    [
        ("if n == 0: best = 0\n        best = max(best, n)", "old"),
        ("if n: best = 1\n        else: best = 2\n        pause(best)", "new"),
        ("if n: best = 1\n        if n: pause(best)", "new"),
        ("if n: best = 1\n        else: continue\n        pause(best)", "new"),
    ],
)
def test_variable_that_is_assigned_under_a_condition(live, body, result):
    lib = live.load("def run(pause):\n    for n in range(3):\n        yield 'old'")
    items = lib.run(lambda n: None)
    next(items)
    live.edit("yield 'old'", f"{body}\n        yield 'new'")
    assert list(items) == [result] * 2
