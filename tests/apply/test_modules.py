"""Edits of a module's top level, and the way of new values through a project."""

import gc
import importlib
import sys
import threading

import pytest

import rewire


def load(live, files, first="lib"):
    live.write(files)
    return importlib.import_module(first)


def names(lib):
    return {name: value for name, value in vars(lib).items() if not name.startswith("__")}


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("A = 1; B = A; A = 2", "A = 5; B = A; A = 2"),
        ("A = 1\nB = A + 1\nA = 7", "A = 1\nB = A + 2\nA = 7"),
        ("A = 1\nA += 2\nA += 3", "A = 1\nA += 20\nA += 3"),
        ("A = 1\nA += 2\nA += 3", "A = 1\nA += 3"),
        ("A = 1\nA = 2\nB = A", "A = 1\nB = A"),
        ("A = 1\nA = 2", "A = 2\nA = 1"),
        ("A = 1\nB = A\nA = 2", "A = 1\nA = 2\nB = A"),
        ("t = 2\nA = t * 2\ndel t", "t = 2\nA = t * 3\ndel t"),
        ("t = 2\nA = t * 2\ndel t", "t = 3\nA = t * 2\ndel t"),
        ("t = 2\nA = t * 2\ndel t", "t = 2\nA = t * 2"),
        ("A, B = 1, 2", "A, C = 1, 3"),
        ("A = B = 1", "A = 1"),
        ("N = 3\nS = 0\nfor i in range(N): S += i", "N = 5\nS = 0\nfor i in range(N): S += i"),
        ("S = 0\nfor i in range(3): S += i", "S = 0\nfor i in range(3): S += i * i"),
        ("L = []\nfor i in range(3): L.append(i)", "L = []\nfor i in range(3): L.append(-i)"),
        ("N = 2\nL = []\nL.append(N)\nM = len(L)", "N = 3\nL = []\nL.append(N)\nM = len(L)"),
        ("L = [0]\nL.append(1)\nL.append(2)", "L = [0]\nL.append(2)"),
        ("L = [0]\nL.append(2)", "L = [0]\nL.append(1)\nL.append(2)"),
        ("L = [0]\nL.append(1)\nN = len(L)", "L = [0, 0]\nL.append(1)\nN = len(L)"),
        ("L = [0]\nL += [1]", "L = [0]\nL += [2]"),
        ("D = {}\nD['a'] = 1\nA = D['a']", "D = {}\nD['a'] = 2\nA = D['a']"),
        ("D = {}\nD['a'] = 1\nD['a'] = 9", "D = {}\nD['a'] = 2\nD['a'] = 9"),
        ("D = {}\nD['a'] = 1", "D = {}\nD['b'] = 1"),
        ("K = 1\nD = {}\nD['a'] = K", "K = 2\nD = {}\nD['a'] = K"),
        ("K = 1\nD = {}\nD[K] = 0", "K = 2\nD = {}\nD[K] = 0"),
        ("K = 1\nL = [K * n for n in (1, 2)]", "K = 2\nL = [K * n for n in (1, 2)]"),
        ("F = 1\nif F: A = 1\nelse: B = 2", "F = 0\nif F: A = 1\nelse: B = 2"),
        ("F = 1\nA = 0\nif F: A = 1\nB = A", "F = 0\nA = 0\nif F: A = 1\nB = A"),
        ("F = 0\nA = 0\nif F: A = 1\nB = A", "F = 1\nA = 0\nif F: A = 1\nB = A"),
        ("if 1 > 2: A = 1\nelif 1: A = 2\nelse: A = 3", "if 1 > 2: A = 4\nelif 1: A = 5\nelse: A = 6"),
        ("F = 1\nif F: A = 1\nelse: A = 2", "F = 1\nif F: A = 2\nelse: A = 1"),
        ("F = 0\nA = 1", "F = 0\nif F:\n    A = 1"),
        ("F = 0\nif F:\n    A = 1", "F = 0\nA = 1"),
        ("try: import nope\nexcept ImportError: A = 1", "try: import nope\nexcept ImportError: A = 2"),
        ("try: import nope\nexcept ImportError: A = 1", "try: import os\nexcept ImportError: A = 1"),
        ("try: import os\nexcept ImportError: A = 1", "try: import nope\nexcept ImportError: A = 1"),
        ("try: A = 1\nexcept OSError: A = 2\nelse: B = 1", "try: A = 1\nexcept OSError: A = 3\nelse: B = 4"),
        ("try: A = int('x')\nexcept ValueError: A = 2", "try: A = int('x')\nexcept ValueError: A = 3"),
        ("T = '1'\ntry: A = int(T)\nexcept ValueError: A = 0", "T = 'x'\ntry: A = int(T)\nexcept ValueError: A = 0"),
        ("try: 1 / 0\nexcept Exception as e: A = str(e)", "try: 1 / 0\nexcept Exception as e: A = repr(e)"),
        ("A = 1\nmatch A:\n case 1: B = 1\n case _: B = 2", "A = 2\nmatch A:\n case 1: B = 1\n case _: B = 2"),
        ("A = 1", "A = True"),
        ("A = 0.0", "A = -0.0"),
        ("from os import sep, name", "from os import sep as name"),
        ("from math import *", "A = 1"),
        ("from math import *\npi = 3", "from math import *"),
        ("pi = 3", "from math import *\npi = 3"),
        ("if (n := 2) > 1: A = n", "if (n := 3) > 1: A = n"),
    ],
)  # fmt: skip
def test_names_are_those_of_a_fresh_start(live, before, after):
    lib = live.load(before)
    outcome = live.save(after)
    fresh = {}
    exec(after, fresh)
    del fresh["__builtins__"]
    assert repr(sorted(names(lib).items())) == repr(sorted(fresh.items()))
    assert outcome.notes == ()


@pytest.mark.parametrize(
    "after",
    [
        "# note\nmodel = load( )\n",
        "A = 1\nmodel = load()",
        "model: list = load()",
        "try:\n    model = load()\nexcept OSError:\n    model = None",
        "if len('a'):\n    model = load()",
        "import contextlib\nwith contextlib.suppress(OSError):\n    model = load()",
    ],
)
def test_a_statement_that_only_moved_does_not_run(live, after):
    head = "def load(): return []\n"
    lib = live.load(head + "model = load()")
    model = lib.model
    live.save(head + after)
    assert lib.model is model


def test_a_condition_is_not_asked_again_when_the_module_shows_the_answer(live):
    lib = live.load("""
        ASKED = []
        if ASKED.append(1) is None:
            A = 1
        else:
            B = 1
    """)
    live.edit("A = 1", "A = 2")
    assert (lib.A, lib.ASKED) == (2, [1])


def test_with_is_entered_again_only_for_what_runs_inside(live):
    lib = live.load("""
        import contextlib
        LOG = []
        @contextlib.contextmanager
        def opened(name):
            LOG.append("enter")
            yield name
            LOG.append("exit")
        with opened("a") as source:
            DATA = list(source)
            N = 1
            def f(): return 1
    """)
    data = lib.DATA
    live.edit("return 1", "return 2")
    assert (lib.f(), len(lib.LOG)) == (2, 2)
    live.edit("N = 1", "N = 2")
    assert (lib.N, lib.LOG[2:]) == (2, ["enter", "exit"]) and lib.DATA is data
    live.edit('opened("a")', 'opened("b")')
    assert lib.DATA == ["b"]


def test_function_follows_its_branch_back_and_forth(live):
    lib = live.load("""
        FAST = True
        if FAST:
            def f(): return "fast"
        else:
            def f(): return "slow"
    """)
    for old, new, expected in [("True", "False", "slow"), ("False", "True", "fast")] * 2:
        live.edit(old, new)
        assert lib.f() == expected


def test_live_object_is_named_as_stale(live):
    lib = live.load("SIZE = 2\npool = bytearray(SIZE)\nprint(SIZE, end='')")
    lib.pool[0] = 1
    outcome = live.edit("2", "3")
    assert len(lib.pool) == 2
    assert [(note.name, note.line) for note in outcome.notes] == [
        ("pool", 2),
        ("print(SIZE, end='')", 3),
    ]
    assert "`SIZE`" in outcome.notes[0].reason


def test_results_of_old_code_are_named_here_and_in_importers(live):
    files = {
        "lib.py": "def base(): return 1\ndef load(): return print() or base()\nA = load()",
        "user.py": "from lib import load\nB = load()\nC = [load]",
    }
    load(live, files, "user")
    outcome = live.edit("return 1", "return 2")
    assert [(note.name, "`base`" in note.reason) for note in outcome.notes] == [
        ("A", True),
        ("B", True),
    ]


def test_state_that_the_program_changed_does_not_follow(live):
    lib = live.load("MAX = 3\nlives = MAX\nspare = MAX")
    lib.lives -= 1
    (note,) = live.edit("3", "5").notes
    assert (lib.lives, lib.spare, note.name) == (2, 5, "lives")


def test_filled_container_keeps_its_state_beside_the_edited_item(live):
    lib = live.load("L = []\nL.append(1)")
    lib.L.append("state")
    assert not live.edit("(1)", "(2)").notes and lib.L == [2, "state"]


def test_rebuilt_registry_is_filled_again_by_its_decorators(live):
    lib = live.load("""
        JOBS = []
        def job(fn):
            JOBS.append(fn)
            return fn
        @job
        def a(): pass
    """)
    live.edit("JOBS = []", "JOBS = [None]")
    assert [None, lib.a] == lib.JOBS


def test_defaults_follow_a_constant_of_another_module(live):
    files = {"conf.py": "N = 1", "lib.py": "import conf\ndef f(n=conf.N, seen=[]): return n, seen"}
    lib = load(live, files)
    seen = lib.f()[1]
    live.edit("1", "2", "conf.py")
    assert lib.f()[0] == 2 and lib.f()[1] is seen


def test_class_constants_flow_in_and_out(live):
    files = {
        "conf.py": "N = 1\nclass Config:\n    SIZE = N * 10\n    DOUBLE = SIZE * 2",
        "lib.py": "from conf import Config\nTOTAL = Config.DOUBLE + 1",
    }
    lib = load(live, files)
    live.edit("N = 1", "N = 2", "conf.py")
    assert lib.TOTAL == 41


def test_importer_that_rebound_the_name_keeps_it(live):
    files = {
        "conf.py": "A = 1000\nB = 1000\nC = 1000",
        "lib.py": "from conf import A, B, C\nB = 7\nC = C + 1",
    }
    lib = load(live, files)
    lib.A = 5
    live.save("A = 2000\nB = 2000\nC = 2000", "conf.py")
    assert (lib.A, lib.B, lib.C) == (5, 7, 2001)


def test_star_imports_follow_all_through_a_package(live):
    files = {
        "pkg/__init__.py": "from .core import *",
        "pkg/core.py": "__all__ = ['A', 'B']\nA = 1\nB = 2\nC = 3",
        "lib.py": "from pkg import *\nD = A + 1",
    }
    lib = load(live, files)
    live.save("__all__ = ['A', 'C']\nA = 10\nB = 2\nC = 3", "pkg/core.py")
    assert {k: v for k, v in names(lib).items() if k != "core"} == {"A": 10, "C": 3, "D": 11}
    live.edit("C = 3", "C = 3\nE = 4\n__all__.append('E')", "pkg/core.py")
    assert lib.E == 4


def test_values_go_round_a_cycle(live):
    files = {
        "lib.py": "A = 1\nfrom other import B\nC = B + 1",
        "other.py": "from lib import A\nB = A + 1",
    }
    lib = load(live, files)
    live.edit("A = 1", "A = 10")
    assert (lib.B, lib.C) == (11, 12)


def test_diamond_runs_each_derived_statement_once(live):
    files = {
        "base.py": "N = 1\nRUNS = []",
        "left.py": "from base import N\nL = N",
        "deep.py": "from left import L\nD = L",
        "lib.py": "from base import N, RUNS\nfrom deep import D\nT = RUNS.append(N + D)",
    }
    lib = load(live, files)
    live.edit("N = 1", "N = 5", "base.py")
    assert lib.RUNS == [2, 10]


def test_new_file_imports_a_name_that_the_same_batch_adds(live):
    lib = load(live, {"lib.py": "A = 1", "zeta.py": "B = 1"})
    importlib.import_module("zeta")
    live.write({"extra.py": "from zeta import C", "zeta.py": "B = 1\nC = 2"})
    live.save("A = 1\nfrom extra import C")
    assert lib.C == 2


def test_import_of_a_deleted_name_is_named(live):
    lib = load(live, {"conf.py": "A = 1\nB = 2", "lib.py": "from conf import B"})
    (note,) = live.save("A = 1", "conf.py").notes
    assert lib.B == 2 and note.file.endswith("lib.py") and "`B` is gone" in note.reason


def test_docstring_annotations_and_the_future_import(live):
    lib = live.load('"old"\nA: int = 1\nB: str\ndef f(x: int): pass')
    live.save(
        '"new"\nfrom __future__ import annotations\nA: int = 1\ndef f(x: int): pass\nC: Later = 1'
    )
    assert (lib.__doc__, lib.__annotations__) == ("new", {"A": "int", "C": "Later"})
    assert lib.f.__annotations__ == {"x": "int"}


@pytest.mark.parametrize("fault", ["1 / 0", "raise SystemExit(3)", "import nope", "boom()"])
def test_rollback_restores_every_name_and_all_code(live_either_way, fault):
    live = live_either_way
    files = {
        "conf.py": "A = 1\nD = {}\nD['k'] = 1\nGONE = 1\ndef f(x=1): return 'old', x",
        "lib.py": "from conf import A, f\nB = A + 1\ndef boom(): raise KeyError\n# end",
    }
    lib = load(live, files)
    conf = sys.modules["conf"]
    before = names(lib), names(conf)
    live.write(
        {
            "conf.py": "A = 2\nD = {}\nD['k'] = 2\nNEW = 1\n@staticmethod\ndef f(x=2, y=3): return 'new'"
        }
    )
    failure = live.edit("# end", f"print(end='')\n{fault}", lands=False).failure
    assert (names(lib), names(conf)) == before and conf.D == {"k": 1}
    assert lib.f() == ("old", 1) and lib.f.__defaults__ == (1,)
    assert (failure.kind, failure.line, failure.text) == ("raised", 5, fault)
    assert "print(end='')" in [statement.text for statement in failure.ran]
    assert "rewire" not in failure.traceback
    live.edit(f"\n{fault}", "")
    assert (lib.B, lib.f(), hasattr(conf, "GONE")) == (3, "new", False)


def test_failure_inside_a_block_names_the_inner_line(live):
    live.load("try:\n    A = 1\nexcept KeyError:\n    pass")
    failure = live.edit("A = 1", "A = 1 / 0", lands=False).failure
    assert (failure.line, failure.reason) == (2, "ZeroDivisionError: division by zero")


def test_threads_that_a_statement_starts_call_the_new_code(live):
    lib = live.load("from concurrent.futures import ThreadPoolExecutor\ndef f(): return 1\n")
    start = threading.Thread.start
    live.edit(
        "return 1\n", "return 2\nwith ThreadPoolExecutor() as pool: A = pool.submit(f).result()"
    )
    assert lib.A == 2 and threading.Thread.start is start


def test_other_threads_keep_the_old_signature_while_statements_run(live):
    lib = live.load("""
        def part(a): return "old"
        def whole(): return part(1)
        class Base:
            def who(self): return "base"
        class Child(Base):
            pass
        pause = None
    """)
    seen = []
    asked, answered = threading.Event(), threading.Event()

    def bystander():
        asked.wait()
        seen.append((lib.whole(), lib.Child().who()))
        answered.set()

    threading.Thread(target=bystander).start()
    lib.pause = lambda: (asked.set(), answered.wait())
    live.replace('(a): return "old"', '(a, b): return "new"')
    live.replace("part(1)", "part(1, 2)")
    live.replace("    pass", "    def who(self): return 'child'")
    live.edit("pause = None", "pause = None\npause()\nMINE = whole(), Child().who()")
    assert (seen, lib.MINE) == ([("old", "base")], ("new", "child"))


def test_module_whose_import_failed_is_left_alone(live):
    with pytest.raises(ZeroDivisionError) as caught:
        live.load("A = 1 / 0\nB = 2")
    live.write({"lib.py": "A = 1\nB = 2"})
    assert rewire.reload().files == () and caught


def test_importlib_reload_starts_a_new_baseline(live):
    lib = live.load("def f(): return 1")
    live.edit("1", "2")
    live.replace("2", "3")
    importlib.reload(lib)
    live.edit("3", "4")
    assert lib.f() == 4


def test_one_file_under_two_names(live):
    live.write({"pkg/lib.py": "def f(): return 1"})
    sys.path.append(str(live.root / "pkg"))
    try:
        short, long = importlib.import_module("lib"), importlib.import_module("pkg.lib")
    finally:
        sys.path.pop()
    outcome = live.edit("1", "2", "pkg/lib.py")
    assert (short.f(), long.f(), len(outcome.changes)) == (2, 2, 1)


@pytest.mark.parametrize(("statement", "first"), [("A = 2", None), ("gc.set_threshold(123)", 123)])
def test_collector_is_left_as_the_program_set_it(live, statement, first):
    usual = gc.get_threshold()
    live.load("import gc\nA = 1")
    try:
        live.edit("A = 1", statement)
        assert gc.get_threshold() == (first or usual[0], *usual[1:])
    finally:
        gc.set_threshold(*usual)


def test_annotations_keep_the_order_of_the_source(live):
    lib = live.load("A: int = 1\nC: int = 3")
    live.edit("C:", "B: int = 2\nC:")
    assert list(lib.__annotations__) == ["A", "B", "C"]
