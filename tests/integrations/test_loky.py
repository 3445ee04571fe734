"""joblib's worker processes follow saves, and get no job before they have the newest."""

from importlib.util import find_spec

import pytest

# Importing it here would slow every test that searches the heap.
pytestmark = pytest.mark.skipif(not find_spec("joblib"), reason="it needs joblib")

MAIN = """
    import sys, rewire, lib
    from joblib import Parallel, delayed

    def own(x):
        return "old"

    def run(function):
        return set(Parallel(n_jobs=2)(delayed(function)(1) for _ in range(8)))

    def once_it_has_switched(expected):
        while lib.f(1) != expected:
            pass
        return run(lib.f)

    # more
    for line in sys.stdin:
        print("=", repr(eval(line)), flush=True)
"""


def test_workers_follow_before_they_get_the_next_job(project):
    project.write({"main.py": MAIN, "lib.py": "def f(x): return x + 1\n"})
    program = project.start("main.py")
    assert program.ask("run(lib.f), run(own)") == "({2}, {'old'})"

    program.send("once_it_has_switched(3)")
    project.edit("lib.py", "1", "2")
    assert program.line("= ") == "= {3}"
    assert program.reloaded()["notes"] == []

    program.ask("rewire.on_reload(lambda reload: print('heard', run(lib.f), run(own)))")
    project.edit("lib.py", "2", "3")
    assert program.line("heard") == "heard {4} {'old'}"
    program.reloaded()
    project.edit("main.py", '"old"', '"new"')
    assert program.line("heard") == "heard {4} {'new'}"


def test_a_statement_that_used_the_workers_old_code_is_named(project):
    project.write({"main.py": MAIN, "lib.py": "def f(x): return x + 1\n"})
    program = project.start("main.py")
    assert program.ask("run(lib.f)") == "{2}"
    project.edit("lib.py", "x + 1", "0")
    program.reloaded()

    project.edit("main.py", "# more", "alone = run(lib.f)\n# more")
    assert program.reloaded()["notes"] == []
    project.edit("lib.py", "0", "5")
    project.edit("main.py", "# more", "together = run(lib.f)")
    reload = program.event(lambda event: "together" in str(event.get("changes")))
    is_named = "together = run(lib.f)" in [note["name"] for note in reload["notes"]]
    # A worker that starts late imports the new file, so a named result may be mixed.
    assert is_named or program.ask("together") == "{5}"
