"""pytest, coverage.py, cProfile and pdb give the same results under `rewire run` as without."""

import pstats
import re

import pytest

LIB = """
    def total(numbers):
        result = 0
        for number in numbers:
            if number < 0:
                continue
            result += number
        return result

    def squares(n):
        while n:
            yield n * n
            n -= 1

    class Box:
        def unused(self):
            return 1
"""
MAIN = "import lib\nprint(lib.total(lib.squares(3)))\n"
LAUNCHES = ([], ["-m", "rewire", "run"])


def test_pytest(project):
    tests = """
        import lib
        def test_passes(): assert lib.total([1]) == 1
        def test_fails(): assert lib.total([1, 2]) == 4
        def test_raises(): lib.total([None])
    """
    project.write({"lib.py": LIB, "test_lib.py": tests})
    reports = []
    for launch in LAUNCHES:
        env = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        program = project.python(*launch, "-m", "pytest", "-q", "-p", "no:cacheprovider", env=env)
        assert program.finish() == 1
        reports.append(re.sub(r"0x\w+|[\d.]+s\b", "", program.transcript))
    assert reports[0] == reports[1] and "assert 3 == 4" in reports[0]


def test_coverage(project):
    coverage = pytest.importorskip("coverage")
    project.write({"lib.py": LIB, "main.py": MAIN})
    results = []
    for launch in LAUNCHES:
        program = project.python(*launch, "-m", "coverage", "run", "--branch", "main.py")
        assert (program.finish(), program.stderr) == (0, [])
        data = coverage.CoverageData(str(project.root / ".coverage"))
        data.read()
        files = [file for file in data.measured_files() if file.startswith(str(project.root))]
        results.append({file: sorted(data.arcs(file)) for file in files})
    assert results[0] == results[1] and len(results[0]) == 2


def test_cprofile(project):
    project.write({"lib.py": LIB, "main.py": MAIN})
    counts = []
    for launch in LAUNCHES:
        assert project.python(*launch, "-m", "cProfile", "-o", "out", "main.py").finish() == 0
        stats = pstats.Stats(str(project.root / "out")).stats
        counts.append({key: row[:2] for key, row in stats.items() if str(project.root) in key[0]})
    assert counts[0] == counts[1] and any(key[2] == "squares" for key in counts[0])


def test_pdb_steps_through_the_same_lines(project):
    project.write(
        {"lib.py": LIB, "main.py": "import lib\nbreakpoint()\nlib.total([1, -1])\npass\n"}
    )
    transcripts = []
    for launch in LAUNCHES:
        program = project.python(*launch, "main.py")
        program.send("step\n" * 12 + "continue")
        assert program.finish() == 0
        transcripts.append(program.stdout)
    assert transcripts[0] == transcripts[1] and "-> continue" in transcripts[0]


def test_a_breakpoint_in_an_edited_function_shows_its_line(project):
    project.write({"lib.py": LIB, "main.py": "import lib\nprint('up')\ninput()\nlib.total([1])\n"})
    program = project.start("main.py")
    program.line("up")
    project.edit("lib.py", "    result = 0", "\n\n    breakpoint()\n    result = 100")
    assert program.reloaded()["landed"]
    program.send("\nuntil 6\np result\ncontinue")
    assert program.line("lib.py(6)").endswith("total()")
    assert program.line() == "-> for number in numbers:"
    program.line("100")
    assert program.finish() == 0
