"""What old code computed is named if it really ran, and only then."""

import pytest
from harness import ASK


def named(outcome):
    return [(note.code, note.name) for note in outcome.notes]


def test_a_function_that_was_only_passed_on_made_nothing(live):
    live.load("""
        class Window:
            def __init__(self, connect): connect(self.add)
            def add(self): return 1
        slots = []
        window = Window(slots.append)
    """)
    assert named(live.edit("return 1", "return 2")) == []


def test_a_branch_that_was_not_taken_made_nothing(live):
    live.load("""
        def slow(): return 1
        def load(fast): return 0 if fast else slow()
        A = load(True)
    """)
    assert named(live.edit("return 1", "return 2")) == []


@pytest.mark.parametrize(
    "use",
    [
        "lib.TABLE['f']()",
        "lib.Box().method()",
        "lib.Box().value",
        "lib.Box() + 1",
        "lib.cached()",
        "lib.in_a_thread()",
        "lib.after_much_work()",
    ],
)
def test_a_result_is_named_however_the_function_was_reached(live, use):
    live.load("""
        import functools, time
        from concurrent.futures import ThreadPoolExecutor
        def base():
            time.sleep(0.11)
            return 1
        TABLE = {"f": base}
        class Box:
            def method(self): return base()
            value = property(method)
            def __add__(self, other): return base()
        @functools.cache
        def cached(): return base()
        def in_a_thread():
            with ThreadPoolExecutor() as pool: return pool.submit(base).result()
        def after_much_work():
            for _ in range(50_000): pass
            return base()
    """).cached()
    live.load(f"import lib\nRESULT = {use}", "user")
    assert ("stale-result", "RESULT") in named(live.edit("return 1", "return 2"))


def test_a_script_that_has_gone_on_since_an_earlier_reload(project):
    main = "import sys, lib\nprint('at', flush=True)\ninput()\nRESULT = lib.f()\n" + ASK
    lib = "def f():\n    open('made', 'w').close()\n    return 1\n"
    project.write({"main.py": "def g(): return 1\n" + main, "lib.py": lib})
    program = project.start("main.py")
    program.line("at")
    project.edit("main.py", "def g(): return 1", "NEW = 1\ndef g(): return 2")
    assert program.reloaded()["notes"] == []
    program.send()
    assert program.ask("RESULT") == "1"
    project.edit("lib.py", "return 1", "return 2")
    (note,) = program.reloaded()["notes"]
    assert (note["code"], note["subject"], note["restart_helps"]) == (
        "stale-result",
        "statement",
        True,
    )
    assert (note["name"], note["line"]) == ("RESULT", 6)
