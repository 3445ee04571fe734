"""`rewire dump` and `rewire run --dump`."""

import pytest
from harness import ASK

LIB = """
exit("the target ran")
class Meter:
    def add(self):
        for step in self.steps:
            self.total += 1
    def gone(self): return "[bold]\\x1b[31m"
"""


def dump(project, *args):
    program = project.rewire("dump", *args)
    assert program.finish() == 0, program.transcript
    return "\n".join(program.stdout)


def test_shows_the_prologue_and_the_loop_check_of_one_method(project):
    project.write({"pkg/__init__.py": "raise SystemExit('the package ran')", "pkg/lib.py": LIB})
    text = dump(project, "pkg.lib:Meter.add")
    assert all(part in text for part in ("# prologue", "# loop check", "# forward", "__execute__"))
    assert "Meter.gone" not in text
    assert "# loop check" not in dump(project, "pkg/lib.py:Meter.add", "--no-live-loops")


def test_unmarked_lines_are_the_compilers_own(project):
    project.write({"lib.py": LIB})

    def own(text):
        lines = (line[11:].split() for line in text.splitlines() if line.startswith(" "))
        return [words[0] for words in lines if words[0] != "EXTENDED_ARG"]

    original, rewritten = dump(project, "lib.py", "--original"), dump(project, "lib.py")
    assert own(original) == own(rewritten) and "__changed" not in original
    assert "[bold]" in rewritten and "\x1b" not in rewritten


def test_against_shows_the_dispatcher_and_the_executors(project):
    new = LIB.replace("+= 1", "+= 10").replace("def gone", "def fresh")
    project.write({"lib.py": LIB, "new.py": new})
    text = dump(project, "lib.py", "--against", "new.py")
    assert "def __execute__(descriptor, cells, arguments):" in text
    for part in ("Meter.add (changed)", "Meter.fresh (added)", "Meter.gone (deleted"):
        assert part in text
    assert "executor Meter.add" in text


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        (["nope.py"], "nope.py"),
        (["no_such_module"], "no_such_module"),
        (["lib.py:Nope"], "Nope"),
        (["sys"], "no Python source"),
        (["broken.py"], "broken.py:1"),
        (["lib.py", "--against", "nope.py"], "nope.py"),
    ],
)
def test_bad_target_gets_one_line(project, args, cause):
    project.write({"lib.py": LIB, "broken.py": "def ("})
    program = project.rewire("dump", *args)
    assert program.finish() == 2 and not program.stdout
    (line,) = program.stderr
    assert cause in line


def test_run_writes_each_version(project):
    project.write({"main.py": ASK, "lib.py": "def f(): return 1"})
    program = project.start("--dump", "out", "main.py")
    assert program.ask("lib.f()") == "1"
    project.edit("lib.py", "1", "2")
    program.reloaded()
    assert "# prologue" in (project.root / "out/lib.0.txt").read_text()
    assert "f (changed)" in (project.root / "out/lib.1.txt").read_text()
