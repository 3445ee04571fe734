"""Edits of the script while its top level is running."""

import shutil

from harness import CHECKOUT

GAME = """
import sys
SPEED = 1
def show(n): print("at", n, flush=True)
if __name__ == "__main__":
    position = 0
    print("started", flush=True)
    for line in sys.stdin:
        position += SPEED
        show(position)
    print("end old")
"""


def start(project, text):
    project.write({"main.py": text})
    program = project.start("main.py")
    program.line("started")
    return program


def save(project, program, *replacements):
    text = (project.root / "main.py").read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new, 1)
    project.write({"main.py": text})
    outcome = program.reloaded()
    assert outcome["failure"] is None
    return [(note["name"], note["reason"]) for note in outcome["notes"]]


def step(program):
    program.send()
    return program.line("at")


def test_loop_in_the_main_block_follows_several_edits(project):
    program = start(project, GAME)
    assert step(program) == "at 1"
    assert save(project, program, ("SPEED = 1", "SPEED = 10"), ("end old", "end new")) == []
    assert step(program) == "at 11"
    above = ("    position = 0\n", "    position = 0\n    bonus = 100\n")
    top = ("import sys\n", "import sys\nimport math\n")
    assert (
        save(project, program, top, above, ("show(position)", "show(math.ceil(position + bonus))"))
        == []
    )
    assert (step(program), step(program)) == ("at 121", "at 131")
    assert program.finish() == 0 and program.stdout.count("started") == 1
    assert program.stdout[-1] == "end new"


def test_statement_that_the_main_block_has_passed_is_named(project):
    program = start(project, GAME)
    ((name, reason),) = save(project, program, ("position = 0", "position = int('50')"))
    assert name == "position" and "`__main__` block" in reason
    assert step(program) == "at 1"


def test_initial_value_in_the_main_block_is_named_once_the_program_has_changed_it(project):
    program = start(project, GAME)
    assert step(program) == "at 1"
    project.edit("main.py", "position = 0", "position = 50")
    program.reloaded()
    assert step(program) == "at 2"
    assert program.event(lambda event: event.get("code"))["name"] == "position = 50"


def test_running_statement_is_named_and_one_not_reached_runs_as_edited(project):
    program = start(
        project, "A = 1\nprint('started', flush=True)\ninput()\nprint('at', A, 'old')\n"
    )
    notes = save(project, program, ("A = 1", "A = 2"), ("input()", "input('')"), ("'old'", "'new'"))
    assert ["running" in reason for _, reason in notes] == [True]
    assert step(program) == "at 2 new" and program.finish() == 0


def test_demo_shows_new_code_and_kept_state(project):
    shutil.copy(CHECKOUT / "fixtures/demo/demo.py", project.root)
    program = project.start("demo.py")
    program.line("count is 1")
    project.edit("demo.py", "counter.tick()", "counter.tick().upper()")
    assert int(program.line("COUNT IS").split()[-1]) > 1


def test_loop_that_is_edited_before_it_starts_runs_the_new_code_and_is_logged(project):
    text = "print('started', flush=True)\ninput()\nfor n in range(1):\n    print('at', 'old')\n"
    program = start(project, text)
    project.edit("main.py", "old", "new")
    outcome = program.reloaded()
    assert [change["line"] for change in outcome["changes"]] == [3] and not outcome["notes"]
    assert step(program) == "at new"


def test_value_that_a_loop_computes_on_each_pass_is_not_called_stale(project):
    text = "def f(): return 1\nprint('started')\nwhile True:\n    v = f()\n    print(input(), 'at')"
    program = start(project, text)
    step(program)
    assert save(project, program, ("return 1", "return 2")) == []
