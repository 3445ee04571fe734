"""Batches that fail, and statements that do not end."""

import pytest
from harness import ASK


@pytest.fixture
def program(project):
    project.write({"main.py": "import other\n" + ASK, "other.py": "def g(): return 1\n"})
    project.write({"lib.py": "def f(): return 1\n# more\n"})
    program = project.start("main.py")
    program.ask("1")
    return program


def test_a_broken_file_holds_later_saves_back_and_is_named(project, program):
    project.edit("lib.py", "return 1", "return (")
    assert program.reloaded()["failure"]["kind"] == "syntax"
    project.edit("other.py", "1", "2")
    assert "lib.py holds back the save of other.py" in program.reloaded()["failure"]["advice"]
    assert program.ask("lib.f(), other.g()") == "(1, 1)"
    project.edit("lib.py", "return (", "return 1")
    assert program.reloaded()["landed"]
    assert program.ask("lib.f(), other.g()") == "(1, 2)"

    project.edit("lib.py", "return 1", "return (")
    program.reloaded()
    project.edit("lib.py", "return (", "return 1")
    program.event("back to the code that is running")


def test_a_batch_lands_once_the_file_that_it_imports_is_right(project, program):
    project.edit("lib.py", "# more", "from fresh import value")
    assert "fresh" in program.reloaded()["failure"]["reason"]
    for broken in ("value = (\n", "value = 1 / 0\n"):
        project.write({"fresh.py": broken})
        assert not program.reloaded()["landed"]
    project.write({"fresh.py": "value = 5\n"})
    assert program.reloaded()["landed"]
    assert program.ask("lib.value") == "5"


def test_an_impossible_edit_mentions_restart(project):
    project.write({"main.py": ASK, "lib.py": "class A:\n    __slots__ = ('a',)\nit = A()\n"})
    program = project.start("main.py")
    program.ask("1")
    project.edit("lib.py", "class A:", "class A(dict):")
    failure = program.reloaded()["failure"]
    assert failure["kind"] == "impossible" and "--restart" in failure["advice"]


def test_a_blocking_statement_is_named_and_can_be_edited_away(project, program):
    endless = "import time\nwhile True: time.sleep(0.01)"
    project.edit("lib.py", "# more", endless)
    notice = program.event("blocks the reload")
    assert notice["line"] == 3 and "while True" in notice["text"]
    assert program.ask("lib.f()") == "1"
    project.edit("lib.py", endless, "x = 4")
    program.event(lambda event: event.get("landed"))
    assert program.ask("lib.x") == "4"


def test_a_blocking_statement_does_not_keep_the_program_from_ending(project, program):
    project.edit("lib.py", "# more", "print('stuck') or __import__('time').sleep(1000)")
    program.line("stuck")
    assert program.finish() == 0
