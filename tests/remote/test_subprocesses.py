"""With --subprocesses, the Python programs that a program starts follow saves too."""

import os
import socket
import venv

import pytest
from harness import until

CHILD = """
    import sys
    import lib

    def own():
        return "old"

    for line in sys.stdin:
        print(repr(eval(line)), flush=True)
"""
PARENT = """
    import os, subprocess, sys
    from subprocess import PIPE

    python, children = sys.executable, []

    def hire(command, **options):
        children.append(subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True, **options))

    def everywhere(expression):
        for child in children:
            print(expression, file=child.stdin, flush=True)
        return [eval(child.stdout.readline()) for child in children]

    def run(*arguments, **options):
        done = subprocess.run([python, *arguments], capture_output=True, text=True, **options)
        return done.returncode, done.stdout, done.stderr

    for line in sys.stdin:
        print("=", repr(eval(line)), flush=True)
"""


@pytest.fixture
def start(project):
    project.write({"main.py": PARENT, "child.py": CHILD, "lib.py": "def f(): return 1\n"})
    programs = []

    def start(*flags):
        programs.append(project.start(*flags, "main.py"))
        return programs[-1]

    yield start
    for program in programs:
        program.finish()  # a killed one would leave its socket's folder behind


def test_children_follow_however_they_are_started(project, start):
    program = start("--subprocesses")
    program.ask("hire([python, 'child.py'])")
    program.ask("hire([python, '-m', 'child'], env={k: os.environ[k] for k in os.environ})")
    program.ask("""hire(f'"{python}" child.py', shell=True)""")
    assert program.ask("everywhere('lib.f(), own()')") == str([(1, "old")] * 3)

    project.edit("lib.py", "1", "2")
    assert [change["name"] for change in program.reloaded()["changes"]] == ["f"]
    project.edit("child.py", "old", "new")
    assert [change["name"] for change in program.reloaded()["changes"]] == ["own"]
    assert program.ask("everywhere('lib.f(), own()')") == str([(2, "new")] * 3)

    project.edit("lib.py", "2", "(")
    assert not program.reloaded()["landed"]
    assert program.ask("run('-c', 'import lib; print(lib.f())')") == repr((0, "2\n", ""))


def test_a_child_of_a_child_follows(project, start):
    program = start("--subprocesses")
    between = "import subprocess, sys; subprocess.run(sys.argv[1:])"
    program.ask(f"hire([python, '-c', {between!r}, python, 'child.py'])")
    assert program.ask("everywhere('lib.f()')") == "[1]"
    project.edit("lib.py", "1", "2")
    program.reloaded()
    assert program.ask("everywhere('lib.f()')") == "[2]"


def test_a_child_sees_and_prints_what_it_would_without_rewire(project, start):
    report = """
        import os, sys, json, sitecustomize
        print(sys.argv, sys.path, sorted(os.environ.items()), json.MINE, sitecustomize.MINE)
        print(__name__, __file__, __spec__, __package__, type(__loader__).__name__)
        sys.exit(3) if sys.argv[1:] else 1 / 0
    """
    project.write({"tool/report.py": report, "tool/json.py": "MINE = 1"})
    project.write({"site/sitecustomize.py": "MINE = 2"})
    environment = "env={**os.environ, 'PYTHONPATH': 'site'}"
    plain, followed = start(), start("--subprocesses")
    for arguments in "'tool/report.py', 'x'", "'./tool/report.py'", "'missing.py'":
        question = f"run({arguments}, {environment})"
        assert followed.ask(question) == plain.ask(question)
    assert "ZeroDivisionError" in followed.ask(f"run('tool/report.py', {environment})")


def test_a_child_that_cannot_follow_runs_and_is_named(start):
    program = start("--subprocesses")
    assert program.ask("run('-I', '-c', 'print(1)')") == repr((0, "1\n", ""))
    assert program.event("will not follow edits")["text"].endswith("started with -I")


def test_a_child_in_an_environment_without_rewire_follows(project, start, tmp_path):
    builder = venv.EnvBuilder(symlinks=os.name == "posix")
    builder.create(tmp_path / "bare")
    bare = builder.ensure_directories(tmp_path / "bare").env_exe
    program = start("--subprocesses")
    program.ask(f"hire([{bare!r}, 'child.py'], env={{**os.environ, 'PYTHONPATH': ''}})")
    assert program.ask("everywhere('lib.f()')") == "[1]"
    project.edit("lib.py", "1", "2")
    assert program.reloaded()["notes"] == []
    assert program.ask("everywhere('lib.f()')") == "[2]"


def test_a_child_may_be_a_rewire_command(project, start):
    program = start("--subprocesses")
    program.ask("hire([python, '-m', 'rewire', 'run', '--log-format', 'json', 'child.py'])")
    assert program.ask("everywhere('lib.f()')") == "[1]"
    project.edit("lib.py", "1", "2")
    assert program.event(lambda event: event.get("changes"))["landed"]
    assert program.ask("everywhere('lib.f()')") == "[2]"


@pytest.mark.skipif(not hasattr(socket, "AF_UNIX"), reason="needs Unix sockets")
def test_only_a_child_is_let_in_and_nothing_is_left_behind(start):
    program = start("--subprocesses")
    address = eval(
        program.ask("run('-S', '-c', 'import os; print(os.environ[\"REWIRE_PARENT\"])')")
    )
    place = address[1].strip().split(" ", 2)[2]
    assert os.stat(os.path.dirname(place)).st_mode & 0o077 == 0
    with socket.socket(socket.AF_UNIX) as stranger:
        stranger.connect(place)
        stranger.sendall(b"guess\n")
        assert stranger.recv(100) == b""
    assert program.finish() == 0
    assert not os.path.exists(os.path.dirname(place))


def test_the_workers_of_pytest_xdist_follow(project):
    pytest.importorskip("xdist")
    tests = """
        import pathlib, time, pytest, lib

        @pytest.mark.parametrize("n", range(2))
        def test_waits_for_the_fix(n):
            pathlib.Path(f"waiting{n}").touch()
            while lib.f() != 2:
                time.sleep(0.01)
    """
    project.write({"test_it.py": tests, "lib.py": "def f(): return 1\n"})
    options = "-p", "xdist.plugin", "-n", "2", "-q"
    env = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    program = project.start("--subprocesses", "-m", "pytest", *options, env=env)
    until(lambda: len(list(project.root.glob("waiting*"))) == 2)
    project.edit("lib.py", "1", "2")
    program.line("2 passed")
    assert program.finish() == 0
