"""Where a paused call goes on after each kind of fix, and what the log shows of it."""

import asyncio

import pytest

LOOP = """
    def run(log):
        log.append("start")
        scale = 1
        for n in range(3):
            log.append(n)
            log.append(10 // (n - 1) * scale)
        return "end"
"""


@pytest.mark.parametrize(
    ("fix", "after"),
    [
        (("log.append(10 // (n - 1) * scale)", "pass"), [2]),
        (("        log.append(10 // (n - 1) * scale)\n", ""), [2]),
        (("log.append(10 //", "if n != 1: log.append(10 //"), [2, 10]),
        (("log.append(10 //", "if n == 1: continue\n        log.append(10 //"), [2, 10]),
        (
            (
                "log.append(10 // (n - 1) * scale)",
                "try: log.append(10 // (n - 1) * scale)\n        except ArithmeticError: pass",
            ),
            [2, 10],
        ),
        (
            (
                "log.append(10 // (n - 1) * scale)",
                "with __import__('contextlib').suppress(Exception): log.append(10 // (n - 1))",
            ),
            [2, 10],
        ),
        ([("scale = 1", "scale = 2"), ("(n - 1)", "(n + 1)")], [10, 2, 6]),
    ],
    ids=["pass", "deleted", "if", "guard", "try", "with", "and a literal"],
)
def test_fix_in_a_loop_loses_no_pass(rescued, fix, after):
    lib, log = rescued.load(LOOP), []
    assert rescued.run(lambda: lib.run(log), fix) == "end"
    assert log == ["start", 0, -10, 1, *after] and not rescued.notes


@pytest.mark.parametrize("after", ["", "\n    log.append('end')"])
def test_failed_statement_that_moves_into_a_helper_is_not_lost(rescued, after):
    body = "draw(log, 1)\n    log.apend(2)"
    lib = rescued.load(f"def draw(log, n): pass\ndef run(log):\n    {body}{after}\n")
    fix = [(body, "draw_all(log, 1)"), ("def run", "def draw_all(log, n): log.append(2)\ndef run")]
    log = []
    rescued.run(lambda: lib.run(log), fix)
    assert log == [2, "end"][: 1 + bool(after)]


def test_pause_shows_traceback_and_variables_safely(rescued):
    lib = rescued.load("""
        class Broken:
            def __repr__(self): raise RuntimeError
        class Huge:
            def __repr__(self): return "x" * 10**6
        def inner(broken, huge, rows):
            return rows[10**7]
        def run(): return inner(Broken(), Huge(), list(range(10**6)))
    """)
    assert type(rescued.run(lib.run)) is IndexError
    pause = rescued.pauses[0]
    shown = {variable.name: variable.value for variable in pause.variables}
    assert list(shown) == ["rows", "broken", "huge"] and max(map(len, shown.values())) <= 100
    assert "repr raised RuntimeError" in shown["broken"] and "Waiting for a save" in pause.text
    assert pause.traceback.index("in run") < pause.traceback.index("in inner")
    assert "/rewire/" not in pause.traceback


def test_missing_import_or_statement_above_runs_alone(rescued, tmp_path):
    lib = rescued.load("""
        def run(log, folder):
            log.append("slow")
            with open(folder / "out", "w") as file:
                file.write(json.dumps(1))
    """)
    log, folder = [], tmp_path / "new"
    fixes = ("    log.", "    folder.mkdir()\n    log."), ("    log.", "    import json\n    log.")
    rescued.run(lambda: lib.run(log, folder), *fixes)
    assert log == ["slow"] and (folder / "out").read_text() == "1"


def test_attribute_added_to_the_constructor_keeps_the_instance(rescued):
    lib = rescued.load("""
        class Counter:
            def __init__(self):
                self.count = 0
            def tick(self):
                self.count += 1
                if self.count > 1: self.count += self.bonus
        def run():
            counter = Counter()
            for _ in range(2):
                counter.tick()
            return counter
    """)
    assert rescued.run(lib.run, ("self.count = 0", "self.count = 0; self.bonus = 10")).count == 12


def test_unrelated_edits_never_send_a_caller_back(rescued):
    lib = rescued.load("""
        def step(n): return 1 // n
        def run(log):
            log.append("start")
            for n in (1, 0):
                log.append(step(n))
            log.append("end")
    """)
    fixes = ('"start"', '"begin"'), ('"end"', '"done"'), ("1 // n", "-n")
    log = []
    rescued.run(lambda: lib.run(log), *fixes)
    assert log == ["start", 1, 0, "done"] and rescued.states == ["paused", "resumed"] * 3


def test_going_back_to_a_caller_closes_the_blocks_on_the_way(rescued):
    lib = rescued.load("""
        def total(rows, log):
            try:
                for row in rows:
                    log.append(row + 1)
            finally:
                log.append("closed")
        def load(): return ["1"]
        def run(log):
            log.append("start")
            rows = load()
            total(rows, log)
    """)
    log = []
    rescued.run(lambda: lib.run(log), ('["1"]', "[1]"))
    assert log == ["start", "closed", 2, "closed"] and "`rows = load()`" in rescued.pauses[-1].text


def test_new_option_and_its_use_in_one_fix(rescued):
    lib = rescued.load("""
        import argparse
        def run():
            parser = argparse.ArgumentParser()
            args = parser.parse_args([])
            return args.rat
    """)
    fix = [
        ("    args =", "    parser.add_argument('--rate', default=2)\n    args ="),
        ("s.rat", "s.rate"),
    ]
    assert rescued.run(lib.run, fix) == 2 and rescued.states.count("paused") == 1


def test_new_default_calls_the_function_again(rescued):
    lib = rescued.load("def half(n='8'): return n / 2\ndef run(): return half()")
    assert rescued.run(lib.run, ("'8'", "8")) == 4


def test_fix_that_cannot_be_entered_stays_paused_and_says_why(rescued):
    lib = rescued.load("def run():\n    for n in range(2):\n        total = nn\n    return total")
    fixes = ("total = nn", "total += more\n        more = 1"), ("total += more", "total = n")
    assert rescued.run(lib.run, *fixes) == 1
    assert "`more`" in rescued.pauses[1].text and rescued.states[:2] == ["paused"] * 2


def test_fix_that_was_saved_while_the_statement_ran_is_used_at_once(rescued):
    lib = rescued.load("def run(wait):\n    return wait() and 1 / 0")
    edits = [lambda: True, lambda: rescued.edit("1 / 0", "1")]
    assert rescued.run(lambda: lib.run(lambda: edits.pop()())) == 1
    assert rescued.states == ["resumed"]


def test_fix_above_that_was_saved_too_late_is_used_at_once(rescued):
    lib = rescued.load("def run(wait):\n    rows = print('')\n    wait()\n    return len(rows)")
    assert rescued.run(lambda: lib.run(lambda: rescued.edit("print('')", "list('ab')"))) == 2
    assert rescued.states == ["resumed"]


def test_generator_goes_on_for_its_consumer(rescued):
    lib = rescued.load("def items():\n    for n in range(3):\n        yield n if n < 1 else nn")
    assert rescued.run(lambda: list(lib.items()), ("nn", "-n")) == [0, -1, -2]


def test_comprehension_leaves_the_variable_that_it_hides(rescued):
    lib = rescued.load("def run(n=5):\n    rows = [1 // n for n in (1, 0)]\n    return n, rows")
    assert rescued.run(lib.run, ("1 // n", "n")) == (5, [1, 0])


def test_endless_recursion_goes_on_from_its_first_call(rescued):
    lib = rescued.load("def count(n):\n    return count(n - 1) + 1")
    fix = ("    return", "    if not n: return 0\n    return")
    assert rescued.run(lambda: lib.count(3), fix) == 3 and rescued.states == ["paused", "resumed"]


def test_module_that_fails_while_it_is_imported(rescued):
    rescued.write({"lib.py": "loads = []\nloads.append(1)\ntotal = sum(laods)\nloads.append(2)"})
    lib = rescued.run(lambda: __import__("lib"), ("laods", "loads"))
    assert (lib.total, lib.loads) == (1, [1, 2])


def test_released_error_is_the_programs_own(rescued):
    lib = rescued.load("""
        def inner(log):
            try:
                return 1 // 0
            finally:
                log.append("closed")
        def run(log): inner(log)
    """)
    log = []
    rescued.on_pause = lambda: log.append("pause")
    error = rescued.run(lambda: lib.run(log))
    assert type(error) is ZeroDivisionError and error.__context__ is None
    assert log == ["pause", "closed"] and rescued.states == ["paused", "released"]


TASKS = """
    import asyncio
    def work(n): return n * tow
    async def job(n):
        await asyncio.sleep(0)
        return work(n)
    async def beat(beats):
        while True:
            beats.append(await asyncio.sleep(0.01))
    async def run(beats, count):
        beating = asyncio.create_task(beat(beats))
        results = await asyncio.gather(*map(job, range(count)))
        beating.cancel()
        return results
"""


@pytest.mark.parametrize("count", [1, 3, 100])
def test_plain_function_pauses_its_task_and_not_the_loop(rescued, count):
    lib, beats = rescued.load(TASKS), []
    results = rescued.run(lambda: asyncio.run(lib.run(beats, count)), ("tow", "2"))
    assert results == [2 * n for n in range(count)] and (count > 3 or len(beats) > 1)


def test_pause_of_a_task_names_the_one_that_it_holds_up(rescued):
    lib = rescued.load("""
        import asyncio
        async def first(): return one
        async def second(): return two
        async def run(): return await asyncio.gather(first(), second())
    """)
    assert rescued.run(lambda: asyncio.run(lib.run()), [("one", "1"), ("two", "2")]) == [1, 2]
    assert "lib.py:2 with NameError: name 'one'" in rescued.pauses[0].text


def test_call_that_is_forwarded_shows_once(rescued):
    lib = rescued.load("def make():\n    def inner(): return 1\n    return inner")
    out_of_sight = lib.make()
    rescued.edit("return 1", "return one")
    assert rescued.run(out_of_sight, ("one", "2")) == 2
    assert rescued.pauses[0].traceback.count("in inner") == 1


def test_code_that_has_resumed_can_be_hashed_as_profilers_do(rescued):
    lib = rescued.load("import sys\ndef run(): return len({sys._getframe().f_code, typo})")
    assert rescued.run(lib.run, ("typo", "1")) == 2


def test_local_that_a_later_block_assigns_does_not_hold_the_fix_up(rescued):
    lib = rescued.load("""
        def run():
            start = one
            with open(__file__):
                total = start + 1
            return total + total
    """)
    assert rescued.run(lib.run, ("one", "1")) == 4


def test_closure_whose_fix_captures_another_variable_is_made_anew(rescued):
    lib = rescued.load("""
        def run(log, rate):
            def scaled(n): return n * rat
            log.append("start")
            for n in (1, 2):
                log.append(scaled(n))
    """)
    log = []
    rescued.run(lambda: lib.run(log, 10), ("* rat", "* rate"))
    assert log == ["start", 10, 20] and rescued.states == ["paused", "resumed"]
