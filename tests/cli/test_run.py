"""`rewire run` beside `python`: the same probe must give the same result both ways."""

import os
import signal
import zipfile

import pytest
from harness import ASK

import rewire

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals or links")

PROBE = """
    import sys, signal, threading, __main__
    names = sorted(name for name in globals() if not name.startswith(("__changed_", "__rewire_")))
    print(sys.argv, sys.path, __name__, __file__, __package__, names, sep="\\n")
    print(__spec__ and __spec__.name, type(__builtins__), vars(__main__) is globals())
    print(signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM), sys.excepthook)
    print(threading.active_count(), threading.current_thread().name, repr(sys.stdin.readline()))
    sys.exit(7)
"""


def outcome(program, stdin=None):
    if stdin:
        program.send(stdin)
    return program.finish(), program.stdout, program.stderr


def same_both_ways(project, *args, stdin=None, **options):
    plain = outcome(project.python(*args, **options), stdin)
    assert outcome(project.rewire("run", *args, **options), stdin) == plain
    return plain


@pytest.mark.parametrize(
    "command",
    [
        ["sub/probe.py", "-v", "--watch", "x"],
        ["-m", "sub.probe", "--help"],
        ["-m", "sub"],
        ["sub"],
        ["app.zip"],
        pytest.param(["link.py"], marks=posix_only),
    ],
    ids=" ".join,
)
def test_the_program_sees_what_python_would_show_it(project, command):
    project.write({"sub/probe.py": PROBE, "sub/__main__.py": PROBE})
    with zipfile.ZipFile(project.root / "app.zip", "w") as archive:
        archive.write(project.root / "sub/probe.py", "__main__.py")
    if os.name == "posix":
        (project.root / "link.py").symlink_to("sub/probe.py")
    assert same_both_ways(project, *command, stdin="typed")[0] == 7


@pytest.mark.parametrize(
    ("command", "main", "lib"),
    [
        (["main.py"], "import lib\nlib.f()", "def f():\n    raise KeyError(1)"),
        (["-m", "main"], "import lib", "1 / 0"),
        (["main.py"], "import lib", "def broken(:"),
        (["main.py"], "def broken(:", ""),
        (["main.py"], "import absent", ""),
        (["main.py"], "import sys\nsys.exit('a message')", ""),
        (["main.py"], "import sys\nsys.excepthook = lambda k, e, t: print(t.tb_next)\n1 / 0", ""),
        (["-m", "absent"], "", ""),
    ],
)
def test_errors_are_reported_without_our_frames(project, command, main, lib):
    project.write({"main.py": main + "\n", "lib.py": lib + "\n"})
    assert same_both_ways(project, *command)[0] == 1


@posix_only
def test_ctrl_c_ends_in_death_by_sigint_after_exit_handlers(project):
    main = """
        import atexit, time
        atexit.register(print, "bye")
        print("up")
        while True:
            time.sleep(0.01)
    """
    project.write({"main.py": main})
    program = project.start("main.py")
    program.line("up")
    program.interrupt()
    assert program.finish() == -signal.SIGINT
    assert program.stdout == ["up", "bye"]
    assert [line for line in program.stderr if "File" in line and "main.py" not in line] == []


def test_saves_land_after_the_main_thread_has_ended_and_moved(project):
    main = """
        import os, threading, time, lib
        os.chdir("/")
        def wait():
            threading.main_thread().join()
            print("alone")
            while lib.f() == 1:
                time.sleep(0.01)
        threading.Thread(target=wait).start()
    """
    project.write({"main.py": main, "lib.py": "def f(): return 1\n"})
    program = project.start("main.py")
    program.line("alone")
    project.edit("lib.py", "1", "2")
    assert program.finish() == 0
    assert program.reloaded()["landed"]


def test_a_warm_start_imports_nothing_heavy(project):
    project.write({"main.py": "import sys, lib\nprint(*sys.modules)", "lib.py": "def f(): pass"})
    project.write({"pyproject.toml": "[project]\ndependencies = ['rewire-hotswap']"})
    assert project.start("main.py").finish() == 0
    loaded = project.start("main.py").line().replace("_rewire_own.", "").split()
    heavy = {"argparse", "bytecode", "dataclasses", "enum", "hashlib", "json", "pathlib", "re"}
    heavy |= {"rewire._model.events", "rich", "socket", "tomllib", "typing", "watchdog"}
    assert heavy & set(loaded) == set()


def test_our_threads_are_not_the_program_s(project):
    project.write({"main.py": "import logging, threading\n" + ASK, "lib.py": "x = 1\n"})
    program = project.start("main.py")
    program.ask("logging.basicConfig(level='DEBUG')")
    project.edit("lib.py", "1", "2")
    program.reloaded()
    assert program.ask("[thread.name for thread in threading.enumerate()]") == "['MainThread']"
    assert program.finish() == 0
    assert len(program.stderr) == 1


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["run", "absent.py"], "absent.py"),
        (["run", "--wat", "main.py"], "--wat"),
        (["run"], "name a script"),
        (["dump", "absent"], "absent"),
        (["frobnicate"], "frobnicate"),
    ],
)
def test_a_mistake_gets_one_line(project, arguments, named):
    status, stdout, stderr = outcome(project.rewire(*arguments))
    assert (status, stdout, len(stderr)) == (2, [], 1)
    assert named in stderr[0]


def test_help_and_version(project):
    assert project.rewire("--version").line() == f"rewire {rewire.__version__}"
    project.rewire("--help").line("push")
    project.rewire("run", "--help").line("--quiet-period SECONDS")


UNKNOWN_INTERPRETER = """
    import sys, rewire._bytecode.support, rewire.__main__
    rewire._bytecode.support._NEWEST = (3, 0)
    sys.modules["rewire._bytecode.ops"] = sys.modules["rewire._session"] = None
    sys.exit(rewire.__main__.main())
"""


def test_an_unknown_interpreter_runs_the_program_plainly(project):
    project.write({"launcher.py": UNKNOWN_INTERPRETER, "main.py": "print('ran')"})
    status, stdout, stderr = outcome(project.python("launcher.py", "run", "main.py"))
    assert (status, stdout, len(stderr)) == (0, ["ran"], 1)
    assert "without reloading" in stderr[0]


def test_an_unknown_interpreter_restarts_at_every_save_that_compiles(project):
    main = "import lib\nprint('started', lib.f())\ninput()\n"
    project.write({"launcher.py": UNKNOWN_INTERPRETER, "main.py": main})
    project.write({"lib.py": "def f(): return 1\n"})
    command = "run", "--restart=always", "--log-format", "json", "main.py"
    program = project.python("launcher.py", *command)
    program.line("started 1")
    project.edit("lib.py", "1", "(")
    assert program.reloaded()["failure"]["kind"] == "syntax"
    project.edit("lib.py", "return (", "return 2")
    program.line("started 2")
    program.send()
    assert program.finish() == 0
    assert sum("every save restarts" in line for line in program.stderr) == 1


def test_a_free_threaded_build_is_named_at_the_start_and_edits_land(project):
    launcher = """
        import sys, rewire.__main__
        sys.version = sys.version.replace(" ", " free-threading build ", 1)
        sys._is_gil_enabled = lambda: False
        sys.exit(rewire.__main__.main())
    """
    project.write({"launcher.py": launcher, "main.py": ASK, "lib.py": "def f(): return 1\n"})
    program = project.python("launcher.py", "run", "--log-format", "json", "main.py")
    assert program.event("free-threaded")["level"] == "warning" and program.ask("lib.f()") == "1"
    project.edit("lib.py", "1", "2")
    assert program.reloaded()["landed"] and program.ask("lib.f()") == "2"


def test_verbose_says_why_and_dump_writes_every_version(project):
    project.write({"main.py": "import skipped, colorsys\n" + ASK, "skipped.py": ""})
    project.write({"lib.py": "def f(): return 1\n"})
    program = project.start("-v", "--exclude", "skip*", "--dump", "out", "main.py")
    program.event("skipped is not watched: it matches the exclusion skip*")
    program.event("colorsys is not watched: it is in the standard library")
    program.event("lib is watched")
    program.ask("1")
    before = set((project.root / "out").rglob("*"))
    project.edit("lib.py", "1", "2")
    program.reloaded()
    assert before and before < set((project.root / "out").rglob("*"))


def test_a_huge_file_runs_unwatched_and_its_saves_are_named(project):
    project.write({"main.py": ASK, "lib.py": b"x = 1\n#" + b"-" * 5_000_000 + b"\n"})
    program = project.start("main.py")
    program.event("larger than 4 MiB")
    assert program.ask("lib.x") == "1"
    project.edit("lib.py", "1", "2")
    assert program.event("this save was not applied")["file"].endswith("lib.py")


def test_a_fault_in_rewriting_falls_back_to_the_plain_code(project):
    main = """
        import rewire
        rewire.watch(automatic=False)
        import rewire._loading.instrument
        rewire._loading.instrument.instrument = None
        import lib
        print(lib.f())
    """
    project.write({"main.py": main, "lib.py": "def f(): return 1"})
    program = project.python("main.py")
    assert program.line() == "1"
    program.error_line("lib.py: this file runs unwatched, because rewire failed to rewrite it")


def test_modules_of_another_finder_are_watched(project):
    main = """
        import importlib.util, os, sys
        class Editable:
            def find_spec(name, path, target):
                if name == "lib":
                    return importlib.util.spec_from_file_location(name, "src/real.py")
        sys.meta_path.append(Editable)
        exec(open("ask").read())
    """
    project.write({"main.py": main, "ask": ASK, "src/real.py": "def f(): return 1\n"})
    program = project.start("main.py")
    assert program.ask("lib.f()") == "1"
    project.edit("src/real.py", "1", "2")
    program.reloaded()
    assert program.ask("lib.f()") == "2"
