"""The record of an import: which statements ran, and which functions ran under them."""

import copy
import itertools
import pickle
import random
import re
import sys
import textwrap
import threading

import pytest

from rewire._diff.dependencies import DependencyGraph
from rewire._loading import recording, registry
from rewire._runtime.switching import history_of


def record_of(module):
    """For each statement that ran, by its first line: its run and the functions under it."""
    (loaded,) = registry.modules_at(module.__file__)
    history = history_of(loaded)
    graph = DependencyGraph(history.outline, loaded.flags[0])
    return {
        step.source.headline(step.node): (run, [f.descriptor for f in graph.functions_under(run)])
        for step, run, _ in graph.statements(history.record.bodies)
    }


def calls_of(module):
    return {text: sorted(calls) for text, (_, calls) in record_of(module).items() if calls}


def test_each_statement_gets_the_calls_that_it_made(live):
    live.write({"helper.py": "def work(): pass\nwork()"})
    lib = live.load("""
        def leaf(): return 1
        def numbers(): yield leaf()
        def importing():
            leaf()
            import helper
        class Meta(type):
            def __init__(cls, *args): pass
        A = leaf()
        B = numbers
        C = list(numbers())
        importing()
        for n in range(2):
            leaf()
        class K(metaclass=Meta):
            X = leaf()
            @property
            def p(self): return 1
        k = K()
        D = k.p
    """)
    assert calls_of(lib) == {
        "A = leaf()": ["leaf"],
        "C = list(numbers())": ["leaf", "numbers"],
        "importing()": ["importing", "leaf"],
        "for n in range(2):": ["leaf"],
        "class K(metaclass=Meta):": ["Meta.__init__"],
        "X = leaf()": ["leaf"],
        "D = k.p": ["K.p"],
    }


def test_a_statement_has_its_time(live):
    lib = live.load("import time\ntime.sleep(0.05)\nA = abs(1)")
    assert record_of(lib)["time.sleep(0.05)"][0].seconds >= 0.04


def test_the_record_follows_edits(live):
    lib = live.load("def f(): pass\ndef g(): pass\nA = f()\nclass K:\n    X = f()")
    live.edit("A = f()", "B = g()\nA = f()\nclass New:\n    Y = g()")
    live.edit("X = f()", "X = g()")
    assert calls_of(lib) == {"A = f()": ["f"], "B = g()": ["g"], "Y = g()": ["g"], "X = g()": ["g"]}


def test_a_busy_statement_stops_the_recording_and_the_next_resumes_it(live):
    lib = live.load(f"""
        def f(): pass
        def flags(): return [v for k, v in globals().items() if k.startswith("__changed")]
        def busy():
            for _ in range({3 * recording.CALLS_BETWEEN_CHECKS}): f()
            return flags()
        DURING = busy()
        AFTER = f()
    """)
    record = record_of(lib)
    assert lib.DURING == [None] and record["DURING = busy()"][0].misses_calls
    assert not record["AFTER = f()"][0].misses_calls and record["AFTER = f()"][1] == ["f"]


def test_the_flags_go_back_to_none_once_the_program_is_at_work(live):
    lib = live.load("def f(): pass")
    for _ in range(3 * recording.CALLS_BETWEEN_CHECKS):
        lib.f()
    assert [value for name, value in vars(lib).items() if name.startswith("__changed")] == [None]


def test_a_script_at_its_work_records_fewer_calls_until_it_imports(project):
    main = f"""
        def f(): pass
        def is_recording_after(count):
            for _ in range(count): f()
            return any(v is not None for k, v in globals().items() if k.startswith("__changed"))
        print(is_recording_after({3 * recording.CALLS_BETWEEN_CHECKS}))
        print(is_recording_after({3 * recording.CALLS_BETWEEN_CHECKS_AT_WORK}))
        import lib
    """
    count = recording.CALLS_BETWEEN_CHECKS // 4
    lib = f"import __main__\nprint(__main__.is_recording_after({count}))"
    project.write({"main.py": main, "lib.py": lib})
    program = project.start("main.py")
    assert program.finish() == 0 and program.stdout == ["False", "False", "True"]


def test_the_calls_of_another_thread_are_not_a_statements_own(live):
    lib = live.load("""
        import threading
        def f(): pass
        def elsewhere():
            (thread := threading.Thread(target=f)).start()
            thread.join()
        elsewhere()
    """)
    run, calls = record_of(lib)["elsewhere()"]
    assert calls == ["elsewhere"] and run.misses_calls


def test_a_module_that_empties_its_globals_still_runs(live):
    lib = live.load("globals().clear()\nA = abs(-1)\nclass K:\n    X = abs(-2)")
    del sys.modules["lib"]  # without its `__spec__` the fixture would not find it
    assert (lib.A, lib.K.X) == (1, 2)


def test_a_profiler_sees_no_frame_and_no_call_of_the_recording(live):
    seen = []
    sys.profile_for_lib = lambda frame, event, arg: seen.append((frame.f_code.co_name, event))
    try:
        live.load("""
            import sys
            def f(): pass
            def g():
                for _ in (1, 2): yield
            sys.setprofile(sys.profile_for_lib)
            f()
            [*g()]
            sys.setprofile(None)
        """)
    finally:
        del sys.profile_for_lib
    assert [event for event in seen if event[0] != "g"] == [
        ("f", "call"),
        ("f", "return"),
        ("<module>", "c_call"),
    ]
    assert [event for name, event in seen if name == "g"] == ["call", "return"] * 3


def test_a_flag_that_records_travels_as_none():
    assert (
        pickle.loads(pickle.dumps(recording.RECORDER)) is copy.deepcopy(recording.RECORDER) is None
    )


def test_modules_that_threads_import_at_once_keep_their_own_calls(live):
    source = "import sys\ndef f(): pass\ndef g(): sys.meeting.wait()\nA = f()\nB = g()\nC = f()"
    live.write({"one.py": source, "two.py": source})
    sys.meeting = threading.Barrier(2)
    threads = [threading.Thread(target=__import__, args=(name,)) for name in ("one", "two")]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    del sys.meeting
    for name in "one", "two":
        assert calls_of(sys.modules[name]) == {"A = f()": ["f"], "B = g()": ["g"], "C = f()": ["f"]}


SIMPLE = ["V@ = 1", "V@ = abs(1)", "def V@(): pass", "pass", "for V@ in (1, 2): pass"]
TESTS = ["YES", "NO", "not YES", "YES and NO", "True", "0", "len([NO])"]
COMPOUND = [
    "if ?:\n#",
    "if ?:\n#else:\n#",
    "if ?:\n#elif ?:\n#else:\n#",
    "try:\n#except KeyError:\n#else:\n#finally:\n#",
    "try:\n#    1 / 0\n#except KeyError:\n#except:\n#",
    "with nullcontext():\n#",
]


def random_body(chance, depth):
    """Statements in which each `@` is to become a number."""

    def fill(hole):
        if hole[0] == "?":
            return chance.choice(TESTS)
        return textwrap.indent(random_body(chance, depth - 1), "    ")

    forms = SIMPLE + COMPOUND * 2 * depth
    parts = (re.sub("[?#]", fill, chance.choice(forms)) for _ in range(chance.randint(1, 2)))
    return "".join(part.rstrip("\n") + "\n" for part in parts)


@pytest.mark.parametrize("header", ["", "class K:\n"])
def test_the_record_has_just_the_statements_that_ran(live, header):
    for seed in range(100):
        numbers = itertools.count()
        body = random_body(random.Random(seed), 1 + seed % 3)
        body = re.sub("@", lambda _, numbers=numbers: f"{next(numbers)}_", body)
        body = header + textwrap.indent(body, "    " * bool(header))
        lib = live.load(f"from contextlib import nullcontext\nYES, NO = 1, 0\n{body}", f"m{seed}")
        bound = {name for name in vars(lib.K if header else lib) if name[0] == "V"}
        assert set(re.findall(r"V\d+_", " ".join(record_of(lib)))) == bound, body
