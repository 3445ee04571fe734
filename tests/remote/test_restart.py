"""`rewire run --restart`, end to end."""

import os
import signal
import sys

import pytest
from harness import ASK, PATIENCE, until

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and a pty")
linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux can adopt orphans")

LIB = """\
class Thing:
    pass
thing = Thing()
def f():
    return 1
"""
MAIN = "import os, lib\nprint('started', os.getpid(), lib.f())\n"
REST = "import time\nwhile True:\n    time.sleep(0.05)\n"
ALWAYS = "--restart=always"
both_ways = pytest.mark.parametrize("way", [(), ("--preload", "colorsys")], ids=["spawn", "fork"])


def started(program):
    """The pid and the value of `lib.f()` of the next run."""
    _, pid, value = program.line("started").split()
    return int(pid), value


def is_gone(pid):
    try:
        os.kill(pid, 0)
        with open(f"/proc/{pid}/stat") as status:
            return status.read().rpartition(")")[2].split()[0] == "Z"
    except ProcessLookupError:
        return True
    except FileNotFoundError:
        return sys.platform == "linux"


@both_ways
def test_only_an_impossible_edit_restarts(project, way):
    watch = "import rewire\nrewire.on_change('conf.ini', lambda path: print('resource'))\n"
    project.write({"main.py": watch + MAIN + ASK, "lib.py": LIB, "conf.ini": "a\n"})
    program = project.start("--restart", *way, "main.py")
    first, _ = started(program)
    project.edit("lib.py", "return 1", "return 2")
    assert program.reloaded()["landed"]
    project.edit("lib.py", "return 2", "return (")
    assert program.reloaded()["failure"]["kind"] == "syntax"
    project.edit("lib.py", "return (", "return 3\n1 / 0")
    assert program.reloaded()["failure"]["kind"] == "raised"
    project.edit("conf.ini", "a", "b")
    program.line("resource")
    assert program.ask("os.getpid(), lib.f()") == f"({first}, 2)"
    project.write({"lib.py": LIB.replace("Thing:", "Thing(dict):")})
    assert program.reloaded()["failure"]["kind"] == "impossible"
    assert started(program)[0] != first and is_gone(first)
    assert program.ask("lib.thing") == "{}"
    assert program.finish() == 0


def test_without_the_option_a_refusal_mentions_it(project):
    project.write({"main.py": MAIN + ASK, "lib.py": LIB})
    program = project.start("main.py")
    started(program)
    project.edit("lib.py", "Thing:", "Thing(dict):")
    assert "--restart" in program.reloaded()["failure"]["advice"]


def test_always_restarts_without_reloading_but_not_for_a_syntax_error(project):
    project.write({"main.py": MAIN + REST, "lib.py": LIB})
    program = project.start(ALWAYS, "main.py")
    first, _ = started(program)
    project.edit("lib.py", "return 1", "return (")
    assert program.reloaded()["failure"]["line"] == 5
    project.edit("main.py", "import os", "import sys, os")
    assert program.reloaded()["failure"]["file"].endswith("lib.py") and not is_gone(first)
    project.edit("lib.py", "return (", "return 2\nprint('ran')")
    assert started(program)[1] == "2"
    assert program.stdout.count("ran") == 1


@pytest.mark.parametrize(
    "fault",
    ["1 / 0", "def (", "import missing", "import os; os.abort()"],
    ids=["exception", "syntax", "import", "signal"],
)
def test_after_a_crash_it_waits_for_a_save(project, fault):
    main = "import resource\nresource.setrlimit(resource.RLIMIT_CORE, (0, 0))\nprint('began')\n"
    project.write({"main.py": main + MAIN, "lib.py": f"{LIB}{fault}\n"})
    program = project.start("--restart", "main.py")
    program.event("waiting for a save")
    project.write({"missing.py": "pass\n"} if "missing" in fault else {"lib.py": LIB})
    started(program)
    assert program.finish() == 0
    assert program.stdout.count("began") == 2


def test_a_live_edit_that_crashes_the_program_is_not_taken_for_its_fix(project):
    project.write({"main.py": MAIN + REST + "    lib.f()\n", "lib.py": LIB})
    program = project.start("--restart", "main.py")
    started(program)
    project.edit("lib.py", "return 1", "return 1 / 0")
    program.event("waiting for a save")
    assert sum("ZeroDivisionError" in line for line in program.stderr) == 1
    program.interrupt()
    assert program.finish() == -signal.SIGINT


def test_a_fix_saved_as_the_program_dies_counts_but_cannot_make_it_loop(project):
    main = "import os, time\nprint('began')\ntime.sleep(0.05)\n"
    project.write({"main.py": main + "open('made.py', 'w').write(str(os.getpid()))\n1 / 0\n"})
    program = project.start("--restart", "main.py")
    program.event("waiting for a save")
    os.kill(program.pid, signal.SIGTERM)
    assert program.finish() == -signal.SIGTERM
    assert program.stdout == ["began", "began"]


@both_ways
@pytest.mark.parametrize(
    ("ending", "status"),
    [("sys.exit(1)", 1), ("os._exit(7)", 7), ("os.kill(os.getpid(), 9)", -9)],
)
def test_the_program_sees_and_ends_as_it_would_alone(project, way, ending, status):
    project.write({"sub/main.py": f"""
        import os, signal, sys
        print(sys.argv, sys.path[0], input(), os.listdir("/dev/fd"), sorted(os.environ))
        print(signal.pthread_sigmask(signal.SIG_BLOCK, []), signal.getsignal(signal.SIGCHLD))
        {ending}
    """})  # fmt: skip
    alone = project.python("sub/main.py", "-v")
    supervised = project.start("--restart", *way, "sub/main.py", "-v")
    for program in alone, supervised:
        program.send("hello")
        assert program.finish() == status
    assert (supervised.stdout, supervised.stderr) == (alone.stdout, [])


@both_ways
def test_each_signal_arrives_once(project, way):
    project.write({"main.py": """
        import signal, sys
        wanted = {signal.SIGINT, signal.SIGUSR1, signal.SIGTERM}
        signal.pthread_sigmask(signal.SIG_BLOCK, wanted)
        print("ready")
        while (number := signal.sigwait(wanted)) != signal.SIGTERM:
            print(signal.Signals(number).name)
        sys.exit(3)
    """})  # fmt: skip
    program = project.start("--restart", *way, "main.py")
    program.line("ready")
    for send in os.killpg, os.kill:
        send(program.pid, signal.SIGINT)
        program.line("SIGINT")
        os.kill(program.pid, signal.SIGUSR1)
        program.line("SIGUSR1")
    os.kill(program.pid, signal.SIGTERM)
    assert program.finish() == 3
    assert program.stdout == ["ready", *["SIGINT", "SIGUSR1"] * 2]


def test_stopping_is_polite_first(project):
    polite = (
        "import signal, sys\nsignal.signal(signal.SIGTERM, lambda *_: sys.exit(print('bye')))\n"
    )
    project.write({"main.py": polite + MAIN + REST, "lib.py": LIB})
    program = project.start(ALWAYS, "main.py")
    started(program)
    project.edit("lib.py", "return 1", "return 2")
    program.line("bye")
    assert started(program)[1] == "2"


FAMILY = """\
import signal, subprocess
signal.signal(signal.SIGTERM, signal.SIG_IGN)
child = subprocess.Popen(["sleep", "600"], start_new_session=True)
orphan = subprocess.check_output("sleep 600 >/dev/null & echo $!", shell=True, text=True)
print("family", child.pid, orphan.strip())
"""


@linux
def test_a_stubborn_program_is_killed_and_leaves_no_orphan(project):
    project.write({"main.py": FAMILY + MAIN + REST, "lib.py": LIB})
    program = project.start(ALWAYS, "--grace-period", "0.2", "main.py")
    pids = [*map(int, program.line("family").split()[1:]), started(program)[0]]
    project.write({"main.py": MAIN + REST})
    program.event("so it was killed")
    started(program)
    assert all(map(is_gone, pids))


def test_a_child_from_before_the_program_is_spared(project):
    launcher = """
import subprocess, sys
print("bystander", subprocess.Popen(["sleep", "600"]).pid)
from rewire.__main__ import main
sys.exit(main())
"""
    project.write({"main.py": MAIN + REST, "lib.py": LIB})
    program = project.python("-c", launcher, "run", ALWAYS, "--preload", "colorsys", "main.py")
    bystander = int(program.line("bystander").split()[1])
    started(program)
    project.edit("lib.py", "return 1", "return 2")
    started(program)
    assert not is_gone(bystander)


@pytest.mark.parametrize("number", [signal.SIGTERM, getattr(signal, "SIGKILL", None)])
def test_the_program_does_not_outlive_its_supervisor(project, tmp_path, number):
    child = "import subprocess\nprint('child', subprocess.Popen(['sleep', '600']).pid)\n"
    project.write({"main.py": child + MAIN + REST, "lib.py": LIB})
    (scratch := tmp_path / "scratch").mkdir()
    program = project.start("--restart", "main.py", env={"TMPDIR": str(scratch)})
    pids = [int(program.line("child").split()[1]), started(program)[0]]
    os.kill(program.pid, number)
    if number == signal.SIGTERM and sys.platform != "linux":
        os.kill(pids[0], number)
    assert program.finish() == -number
    assert until(lambda: all(map(is_gone, pids)) and not os.listdir(scratch))


# pexpect forks the test's process, in which pytest-xdist has a thread.
@pytest.mark.filterwarnings("ignore:.*use of forkpty:DeprecationWarning:pty")
@both_ways
def test_on_a_terminal(project, way):
    pexpect = pytest.importorskip("pexpect")
    project.write({"lib.py": LIB, "main.py": """
        import os, termios, tty, lib
        print("cooked", bool(termios.tcgetattr(0)[3] & termios.ECHO), os.get_blocking(0))
        print("foreground", os.tcgetpgrp(0) == os.getpgrp())
        print("read", input("name? "))
        if lib.f() == 1:
            tty.setraw(0)
            os.set_blocking(0, False)
        print("resting")
    """})  # fmt: skip
    with open(project.root / "main.py", "a") as main:
        main.write(REST)
    arguments = ["-m", "rewire", "run", ALWAYS, *way, "main.py"]
    environment = {name: value for name, value in project.env.items() if value is not None}
    with pexpect.spawn(
        sys.executable, arguments, cwd=project.root, env=environment, timeout=PATIENCE
    ) as terminal:
        for name in "first", "second":
            terminal.expect_exact("cooked True True\r\nforeground True\r\nname? ")
            terminal.sendline(name)
            terminal.expect_exact(f"read {name}\r\nresting")
            if name == "first":
                project.edit("lib.py", "return 1", "return 2")
        terminal.sendintr()
        terminal.expect(pexpect.EOF)
        assert terminal.before.count(b"KeyboardInterrupt") == 1
        assert b"rewire" not in terminal.before
    assert terminal.signalstatus == signal.SIGINT


def test_a_preloaded_module_is_imported_once_and_each_run_gets_it_fresh(project, tmp_path):
    (tmp_path / "heavy").mkdir()
    (tmp_path / "heavy/heavy.py").write_text("print('importing heavy')\nused = []\n")
    use = "import heavy\nheavy.used.append(1)\nprint('used', len(heavy.used))\n"
    project.write({"main.py": use + MAIN + REST, "lib.py": LIB})
    path = os.pathsep.join([project.env["PYTHONPATH"], str(tmp_path / "heavy")])
    environment = {"PYTHONPATH": path, "PYTHONUNBUFFERED": None}
    project.edit("main.py", "lib.f())", "lib.f(), flush=True)")
    program = project.start(ALWAYS, "--preload", "heavy", "main.py", env=environment)
    started(program)
    project.edit("lib.py", "return 1", "return 2")
    assert started(program)[1] == "2"
    others = [line for line in program.stdout if "started" not in line]
    assert others == ["importing heavy", "used 1", "used 1"]


def test_preloaded_numpy_gives_each_run_other_numbers(project):
    pytest.importorskip("numpy")
    project.write({"main.py": "import numpy\nprint(numpy.random.rand())\n" + REST})
    program = project.start(ALWAYS, "--preload", "numpy.random", "main.py")
    first = program.line()
    project.edit("main.py", "0.05", "0.04")
    assert program.line() != first


@pytest.mark.parametrize(
    ("module", "complaint"), [("absent", "No module named"), ("lib", "edits would never arrive")]
)
def test_a_bad_preload_is_one_line(project, module, complaint):
    project.write({"main.py": MAIN, "lib.py": LIB})
    program = project.start("--restart", "--preload", module, "main.py")
    assert (program.finish(), program.stdout) == (2, [])
    (line,) = program.stderr
    assert f"cannot preload {module}" in line and complaint in line


def test_without_fork(project):
    launcher = "import os, sys; del os.fork; from rewire.__main__ import main; sys.exit(main())"
    project.write({"main.py": MAIN + "assert lib.f() != 2\n" + ASK, "lib.py": LIB})
    program = project.python("-c", launcher, "run", ALWAYS, "--preload", "colorsys", "main.py")
    program.error_line("cannot fork")
    first, _ = started(program)
    project.edit("lib.py", "return 1", "return 2")
    program.error_line("waiting for a save")
    project.edit("lib.py", "return 2", "return 3")
    assert [started(program)[1] for _ in range(2)] == ["2", "3"] and is_gone(first)
    program.send("sys.exit(4)")
    assert program.finish() == 4
