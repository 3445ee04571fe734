"""Modules that were imported before `rewire.watch()`."""

import asyncio
import gc
import threading

import pytest
from harness import PATIENCE

from rewire._bytecode import memory


def names(outcome):
    return [(note.code, note.name) for note in outcome.notes]


def test_what_plain_code_has_made_follows_even_in_a_frozen_heap(early):
    lib = early.load("""
        import types
        class Cart:
            def total(self): return 1
        def make(n): return lambda: n + 1
        @types.coroutine
        def pause(): yield 1
    """)
    total, callback = lib.Cart().total, lib.make(1)
    gc.freeze()
    try:
        assert early.watch().too_early == ()
    finally:
        gc.unfreeze()
    assert early.notices("info") == ["adopted lib"] and not early.notices()
    early.replace("return 1", "return 2")
    early.replace("yield 1", "yield 2")
    assert not early.edit("n + 1", "n + 10").notes

    async def wait():
        await lib.pause()

    assert (total(), callback(), wait().send(None)) == (2, 11, 2)


@pytest.mark.parametrize("knows_the_memory", [True, False])
def test_running_calls_are_named_and_what_they_make_from_now_on_follows(
    early, monkeypatch, knows_the_memory
):
    if not knows_the_memory:
        monkeypatch.setattr(memory, "is_available", lambda: False)
    lib = early.load("""
        def step(): return "old"
        def serve(jobs):
            while True:
                yield step(), lambda: "old"
    """)
    serving = lib.serve(None)
    next(serving)
    early.watch()
    assert "`serve`" in early.notices("info")[-1]
    _, made = next(serving)
    assert not early.edit('lambda: "old"', 'lambda: "new"').notes and made() == "new"
    early.replace("def step():", "def step(n):")
    assert names(early.edit("step(), ", "step(1), "))[0] == ("old-call", "serve")
    assert next(serving)[0] == "old"
    serving.close()
    assert not early.edit("step(1)", "step(2)").notes
    with pytest.raises(TypeError):
        lib.step()


def test_a_waiting_thread_and_task_are_named_when_their_code_is_edited(early):
    lib = early.load("""
        def work(begun, done): begun.set(); done.wait(); return 1
        async def wait(event): await event.wait(); return 1
    """)
    begun, done = threading.Event(), threading.Event()
    thread = threading.Thread(target=lib.work, args=(begun, done))
    thread.start()

    async def edit_meanwhile():
        task = asyncio.create_task(lib.wait(asyncio.Event()))
        await asyncio.sleep(0)
        early.watch()
        early.replace("return 1", "return 2")
        outcome = early.edit("return 1", "return 2")
        task.cancel()
        return outcome

    try:
        assert begun.wait(PATIENCE)
        outcome = asyncio.run(edit_meanwhile())
    finally:
        done.set()
        thread.join()
    assert sorted(names(outcome)) == [("old-call", "wait"), ("old-call", "work")]


def test_a_running_script_is_never_run_again(project):
    main = """
        import sys, rewire
        def word(): return "old"
        rewire.watch(automatic=False, log_format="json")
        def later(): return "old"
        TABLE = [later()]
        print("up")
        for line in sys.stdin:
            rewire.reload()
            print("=", word(), later(), TABLE)
        print("end")
    """
    project.write({"main.py": main})
    program = project.python("main.py")
    program.line("up")
    project.edit("main.py", 'word(): return "old"', 'word(): return new()\ndef new(): return "a"')
    project.edit("main.py", 'later(): return "old"', 'later(): return "b"')
    assert program.ask("") == "a b ['b']" and not program.reloaded()["notes"]
    project.edit("main.py", '"=", ', '"=", 1, ')
    project.edit("main.py", '"end"', '"END"')
    assert program.ask("") == "a b ['b']"
    assert [note["code"] for note in program.reloaded()["notes"]] == ["not-run", "not-run"]
    assert program.finish() == 0 and program.stdout[-1] == "end"


@pytest.mark.parametrize(
    "statement",
    [
        "VALUE = part()",
        "VALUE = Box().size",
        "VALUE = Box.make().read()",
        "VALUE = Box() + 0",
        "VALUE = len(Box())",
        "VALUE = apply(part)",
        "VALUE = TABLE['part']()",
        "VALUE = max([0], key=lambda n: n) + next(map(lambda n: part(), [0]))",
        "VALUE = Fraction.__call__ and functools.partial(part)()",
        "VALUE = cached()",
        "class Holder:\n    size = part()\nVALUE = Holder.size",
        "class Holder(Base): pass\nVALUE = Holder.size",
        "@sized(0)\ndef marked(): pass\nVALUE = marked.size",
    ],
)
def test_a_value_follows_the_function_that_had_computed_it(early, statement):
    helper = """
        import functools
        from fractions import Fraction
        def part(): return 1
        class Box:
            def __init__(self): self.size = part()
            def __add__(self, other): return part()
            def __len__(self): return part()
            def read(self): return part()
            @classmethod
            def make(cls): return cls.__new__(cls)
        class Base:
            def __init_subclass__(cls): cls.size = part()
        def apply(function): return function()
        def sized(extra):
            def decorate(function):
                function.size = part()
                return function
            return decorate
        cached = functools.cache(part)
        TABLE = {"part": part}
    """
    early.write({"helper.py": helper})
    lib = early.load(f"from helper import *\n{statement}\n")
    early.watch()
    outcome = early.edit("return 1", "return 2", "helper.py")
    assert lib.VALUE == 2 and not outcome.notes


def test_a_function_that_was_only_handed_on_leaves_nothing_stale(early):
    lib = early.load("""
        import os, threading
        def handler(): return 1
        def build():
            os.getpid()
            def inner(): return 1
            return [inner, handler]
        APP = build()
        WORKER = threading.Thread(target=handler)
    """)
    early.watch()
    early.replace("return 1", "return 2")
    assert not early.edit("return 1", "return 2").notes
    assert [each() for each in lib.APP] == [2, 2]
    assert names(early.edit("os.getpid()", "os.getppid()")) == [("stale-result", "APP")]


@pytest.mark.parametrize(
    "text",
    [
        "import sys\nif sys.maxsize > 5:\n    X = 'taken'\nelse:\n    X = 'other'",
        "import os\nif os.getpid() < 0:\n    X = 'other'\nelse:\n    X = 'taken'",
        "try:\n    import absent\n    X = 'other'\nexcept ImportError:\n    X = 'taken'",
        "import os\nif os.getpid():\n    def f(): pass\n    X = str('taken')\n"
        "else:\n    def f(): pass\n    X = str('other')",
    ],
)
def test_only_the_block_that_has_run_takes_an_edit(early, text):
    lib = early.load(text)
    early.watch()
    assert not early.edit("'other'", "'wrong'").notes and lib.X == "taken"
    assert not early.edit("'taken'", "'right'").notes and lib.X == "right"


def test_modules_in_a_cycle_take_a_batch_in_the_order_of_their_imports(early):
    files = {"shop/__init__.py": "from .core import A", "shop/util.py": "import shop\nA = 1"}
    early.write({**files, "shop/core.py": "from .util import A"})
    shop = __import__("shop")
    early.watch()
    for name in ("__init__", "core", "util"):
        early.replace("A", "B", f"shop/{name}.py")
    assert not early.reload().notes and shop.B == 1


def test_an_error_below_a_running_plain_loop_waits_for_its_fix(project):
    main = """
        import sys, lib, rewire
        for count, line in enumerate(sys.stdin):
            count or rewire.watch(rescue=True, log_format="json")
            print("=", count, lib.f())
    """
    project.write({"main.py": main, "lib.py": "def f():\n    return 1\n"})
    program = project.python("main.py")
    assert program.ask("") == "0 1"
    project.edit("lib.py", "1", "one")
    program.reloaded()
    program.send()
    program.event('"paused"')
    project.edit("lib.py", "one", "2")
    assert program.line("= 1") == "= 1 2"


def test_workers_that_have_started_are_named(project):
    main = """
        import multiprocessing, time, rewire
        if __name__ == "__main__":
            multiprocessing.Process(target=time.sleep, args=[60], daemon=True).start()
            rewire.watch(automatic=False)
    """
    project.write({"main.py": main})
    project.python("main.py").error_line("worker processes that have started already")
