"""`rewire attach` against plain programs, each of which the test itself has started."""

import functools
import json
import os
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

import pytest
from harness import ASK, CHECKOUT, PATIENCE, until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="attaching needs Linux")

LIB = "def f(): return 1\n"
LIBRARIES = ("rewire", "bytecode", "rich", "watchdog")

# `held` stands for a long C call: it keeps the GIL until a byte arrives on standard input.
HELD = """\
import ctypes
def held():
    print("stuck", flush=True)
    ctypes.PyDLL(None).read(0, ctypes.create_string_buffer(1), 1)
"""

NOTED_GDB = """\
#!/bin/sh
echo started >> runs
[ -z "$KILL" ] || kill -9 $PPID
{gdb} "$@" && echo ended >> runs
"""

# Stands in for `sys.remote_exec`: the target runs the script in a handler of SIGUSR1.
WITH_REMOTE_EXEC = """\
import os, signal, sys
def remote_exec(pid, script):
    if problem := os.environ.get("PROBLEM"):
        raise RuntimeError(problem)
    os.symlink(script, "script")
    os.kill(pid, signal.SIGUSR1)
sys.remote_exec = remote_exec
from rewire.__main__ import main
sys.exit(main())
"""
RUNS_SCRIPTS = """\
import pathlib, signal
signal.signal(signal.SIGUSR1, lambda *_: exec(pathlib.Path("script").read_text(), {}))
"""


@functools.cache
def _why_no_tracing():
    """Let one child of ours open the memory of another, as gdb has to."""
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as child:
        probe = ["head", "-c0", f"/proc/{child.pid}/mem"]
        refused = subprocess.run(probe, capture_output=True).returncode
    return "the system forbids tracing" if refused else None


@pytest.fixture(autouse=True)
def sockets(project):
    with tempfile.TemporaryDirectory() as folder:  # tmp_path is too long for a socket
        project.env["REWIRE_SOCKET_DIR"] = folder
        project.write({"main.py": ASK, "lib.py": LIB})
        yield Path(folder)
        project.close()


@pytest.fixture
def tracing():
    if reason := _why_no_tracing():
        pytest.skip(reason)


@pytest.fixture
def gdb(tracing):
    if not shutil.which("gdb"):
        pytest.skip("gdb is not installed")


def plain(project, *args, env=None, **options):
    """Start a program that can import nothing but its own files and the standard library."""
    env = {"PYTHONPATH": None, "REWIRE_SOCKET_DIR": None} | (env or {})
    return project.python("-S", *(args or ["main.py"]), env=env, **options)


def asking(project, *args, **options):
    program = plain(project, *args, **options)
    program.ask("1")
    return program


def command(project, *args, status=0, **options):
    """Run a command of rewire's to its end, and return all that it wrote."""
    done = project.rewire(*args, **options)
    assert done.finish() == status, done.transcript
    return "\n".join(done.stdout + done.stderr)


def attach(project, program, *args, **options):
    return command(project, "attach", program.pid, "--log-format", "json", *args, **options)


def refusal(project, *args, **options):
    (line,) = command(project, *args, status=2, **options).splitlines()
    return line


def lands(project, program, old, new, file="lib.py"):
    project.edit(file, old, new)
    assert program.reloaded()["landed"]


def is_traced(program):
    return "TracerPid:\t0\n" not in Path(f"/proc/{program.pid}/status").read_text()


def test_attach_push_detach_and_attach_again(project, gdb, sockets):
    foreign = {f"site-packages/{name}/__init__.py": "raise SystemExit" for name in LIBRARIES}
    project.write(foreign | {"queue.py": "raise SystemExit", "late.py": LIB})
    program = asking(project, env={"PYTHONPATH": str(project.root / "site-packages")})
    visible = "[name for name in globals() if not name.startswith('__')]"
    names, path = program.ask(visible), program.ask("sys.path")
    assert "follows 2 files" in attach(project, program, cwd="site-packages/rich")
    until(lambda: not is_traced(program))
    lands(project, program, "1", "2")
    assert program.ask("lib.f()") == "2"
    assert program.ask(visible) == names
    assert program.ask("sys.path") == path
    assert program.ask("{'bytecode', 'rich', 'watchdog', 'queue'} & set(sys.modules)") == "set()"

    (project.root / "queue.py").unlink()
    assert "already attached" in attach(project, program)
    assert "`rewire detach" in refusal(project, "attach", program.pid, "--poll")
    assert f"{program.pid}  main.py" in command(project, "status", "--via", "env")
    project.write({"local/lib.py": "def f(): return 'pushed'"})
    command(project, "push", cwd="local")
    assert program.reloaded()["landed"] and program.ask("lib.f()") == "'pushed'"

    command(project, "detach", program.pid)
    assert not list(sockets.iterdir())
    until(lambda: len(os.listdir(f"/proc/{program.pid}/task")) == 1)
    project.edit("lib.py", "2", "3")
    assert program.ask("lib.f(), __import__('late').f()") == "('pushed', 1)"
    assert "is not attached" in refusal(project, "detach", program.pid)

    attach(project, program)
    until(lambda: program.ask("lib.f()") == "3")
    project.edit("late.py", "1", "4")
    until(lambda: program.ask("sys.modules['late'].f()") == "4")
    assert program.finish() == 0 and not list(sockets.iterdir())
    assert all(line.startswith("{") for line in program.stderr), program.transcript


WAITS = {
    "sleep": "time.sleep(600)",
    "asyncio": "asyncio.run(asyncio.sleep(600))",
    "join": "thread = threading.Thread(target=spin, daemon=True); thread.start(); thread.join()",
    "busy": "spin()",
}


@pytest.mark.parametrize("wait", WAITS.values(), ids=WAITS)
def test_the_main_thread_goes_on_with_what_it_was_doing(project, gdb, wait):
    main = f"""
        import asyncio, threading, time, lib
        def spin():
            while True:
                bytes(5000)
        try:
            print("begun")
            {wait}
        except KeyboardInterrupt:
            print("only now", lib.f(), threading.current_thread().name)
    """
    project.write({"main.py": main})
    program = plain(project)
    program.line("begun")
    attach(project, program)
    lands(project, program, "1", "2")
    program.interrupt()
    assert program.line() == "only now 2 MainThread"
    assert program.finish() == 0


def test_a_stuck_target_times_out_and_never_attaches_later(project, gdb, sockets):
    project.write({"main.py": HELD + "held(); held()\n" + ASK})
    program = plain(project)
    program.line("stuck")
    runs = project.root / "runs"
    project.write({"bin/gdb": NOTED_GDB.format(gdb=shutil.which("gdb"))})
    (project.root / "bin/gdb").chmod(0o700)
    noted = {"PATH": str(project.root / "bin")}

    assert "long C call" in refusal(project, "attach", program.pid, "--timeout", "1", env=noted)
    until(lambda: runs.exists() and runs.read_text().endswith("ended\n"))
    program.send()
    program.line("stuck")

    command(project, "attach", program.pid, env=noted | {"KILL": "1"}, status=-signal.SIGKILL)
    until(lambda: runs.read_text().endswith("ended\n"))
    program.send()
    assert program.ask("'rewire' in sys.modules") == "False"

    attach(project, program)
    assert {file.suffix for file in sockets.iterdir()} == {".sock", ".relay"}
    assert program.finish() == 0 and not program.stderr


def test_a_command_that_is_killed_halfway_leaves_no_watcher(project, gdb, sockets):
    os.mkfifo(project.root / "gate")
    project.write({"slow.py": "print('loading'); open('gate').read()"})
    program = asking(project)
    killed = project.rewire("attach", program.pid, "--plugin", "slow")
    program.line("loading")
    killed.kill()
    (project.root / "gate").write_text("")
    until(lambda: len(os.listdir(f"/proc/{program.pid}/task")) == 1)
    assert not list(sockets.iterdir())
    assert program.ask("[f for f in sys.meta_path if 'rewire' in repr(f)], lib.f()") == "([], 1)"


@pytest.mark.parametrize("option", ["--rescue", "--retry=lib:f"])
def test_detach_is_refused_while_an_error_waits_for_its_fix(project, gdb, option):
    project.write({"main.py": "import lib\ninput('ready\\n')\nprint(lib.f())"})
    program = plain(project)
    program.line("ready")
    attach(project, program, option)
    lands(project, program, "1", "typo")
    program.send()
    program.event("NameError")
    assert "waits for the fix" in refusal(project, "detach", program.pid)
    project.edit("lib.py", "typo", "2")
    assert program.line() == "2" and program.finish() == 0


def test_settings_come_from_the_target_and_options_paths_from_the_command(project, gdb):
    settings = '[tool.rewire]\nlog-format = "json"\nexclude = ["skipped.py"]\nrestart = true\n'
    main = """
        import multiprocessing, os, sys
        sys.path.append(os.path.abspath("../shared"))
        import lib, skipped
        def work(): return lib.f()
        if __name__ == "__main__":
            os.chdir("/proc")
            for line in sys.stdin:
                print("=", repr(eval(line)), flush=True)
    """
    files = {"app/pkg/cli.py": main, "app/skipped.py": "", "app/pyproject.toml": settings}
    project.write(files | {"shared/lib.py": LIB})
    program = asking(project, "-m", "pkg.cli", cwd="app")
    said = command(project, "attach", "--watch", "shared", program.pid, "--log-file", "log")
    assert "follows 2 files" in json.loads(said.splitlines()[-2])["text"]

    start = "(pool := globals().setdefault('pool', multiprocessing.get_context('spawn').Pool(1)))"
    assert program.ask(f"{start}.apply(work)") == "1"
    project.edit("shared/lib.py", "1", "2")
    until(lambda: '"landed": true' in (project.root / "log").read_text())
    assert program.ask("lib.f(), pool.apply(work)") == "(2, 2)"
    assert not program.stderr


def test_a_terminal_shows_the_log_until_ctrl_c(project, gdb):
    pexpect = pytest.importorskip("pexpect")
    program = asking(project)

    def on_terminal():
        arguments = ["-m", "rewire", "attach", str(program.pid)]
        env = {key: text for key, text in project.env.items() if text} | {"NO_COLOR": "1"}
        shown = pexpect.spawn(sys.executable, arguments, cwd=project.root, env=env)
        shown.timeout = PATIENCE
        shown.expect("showing its log")
        return shown

    with on_terminal() as shown:
        project.edit("lib.py", "1", "2")
        shown.expect("reloaded lib.py")
        shown.sendintr()
        shown.expect("still follows saves")
        shown.expect(pexpect.EOF)
    assert shown.exitstatus == 130 and not program.stderr
    project.edit("lib.py", "2", "3")
    program.error_line("reloaded lib.py")

    with on_terminal() as shown:
        command(project, "detach", program.pid)
        shown.expect("was detached")
        shown.expect(pexpect.EOF)
    assert shown.exitstatus == 0 and program.ask("lib.f()") == "3"


def test_remote_exec_is_used_where_there_is_one(project, tracing, sockets):
    def attach_by_it(*args, **env):
        env |= {"PATH": ""}
        return project.python("-c", WITH_REMOTE_EXEC, "attach", program.pid, *args, env=env)

    project.write({"main.py": RUNS_SCRIPTS + ASK})
    program = asking(project)
    disabled = attach_by_it(PROBLEM="Remote debugging is not enabled")
    assert disabled.finish() == 2 and "is not enabled" in disabled.stderr[0]

    program.ask("signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])")
    late = attach_by_it("--timeout", "0.3")
    assert late.finish() == 2 and "did not answer" in late.stderr[0]
    (script,) = sockets.iterdir()
    assert stat.S_IMODE(script.stat().st_mode) == 0o600
    program.ask("signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])")
    assert program.ask("'rewire' in sys.modules") == "False" and not script.exists()

    (project.root / "script").unlink()
    assert attach_by_it("--log-format", "json").finish() == 0
    lands(project, program, "1", "2")
    assert program.ask("lib.f()") == "2"


def test_what_the_target_itself_refuses(project, gdb):
    under_rewire = project.start("main.py")
    project.write({"own/rewire/__init__.py": "", "own/main.py": "import rewire\n" + ASK})
    project.write({"own/lib.py": LIB})
    other = asking(project, cwd="own")
    under_rewire.ask("1")
    assert refusal(project, "attach", under_rewire.pid).endswith("is already under rewire")
    assert "has imported another rewire" in refusal(project, "attach", other.pid)

    other.ask("sys.modules.pop('rewire') and None")
    project.write({"own/pyproject.toml": "[tool.rewire]\nwach = 1"})
    assert "unknown setting 'wach'" in refusal(project, "attach", other.pid)
    for program in (under_rewire, other):
        assert program.ask("lib.f()") == "1" and program.finish() == 0 and not program.stderr


def test_a_listening_program_is_neither_attached_nor_detached(project):
    program = project.start("--listen", "main.py")
    program.ask("1")
    assert refusal(project, "attach", program.pid).endswith("is already under rewire")
    assert "started under rewire" in refusal(project, "detach", program.pid)
    lands(project, program, "1", "2")


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ("app.py", "name one process"),
        ("9999999999", "there is no process 9999999999"),
        ("9999999999 --restart", "--restart works only with `rewire run`"),
        ("9999999999 --watch absent", "cannot watch 'absent'"),
    ],
)
def test_mistakes_on_the_command_line(project, arguments, text):
    assert text in refusal(project, "attach", *arguments.split())


def test_processes_that_are_refused_untouched(project, tracing):
    program = asking(project)
    if not hasattr(sys, "remote_exec"):
        assert "needs gdb" in refusal(project, "attach", program.pid, env={"PATH": ""})
    os.kill(program.pid, signal.SIGSTOP)
    os.waitid(os.P_PID, program.pid, os.WSTOPPED)
    assert "is stopped" in refusal(project, "attach", program.pid)
    os.kill(program.pid, signal.SIGCONT)

    # Only the capability SYS_PTRACE reaches a process that is not dumpable.
    program.ask("__import__('ctypes').CDLL(None).prctl(4, 0)")
    without_it = """
        import ctypes, os, sys
        ctypes.CDLL(None).prctl(24, 19)
        os.execv(sys.executable, [sys.executable, "-m", "rewire", *sys.argv[1:]])
    """
    forbidden = project.python("-c", textwrap.dedent(without_it), "attach", program.pid)
    assert forbidden.finish() == 2 and "forbids tracing" in forbidden.stderr[0]
    assert program.ask("'rewire' in sys.modules") == "False"

    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as cat:
        assert "(cat) is not 64-bit CPython" in refusal(project, "attach", cat.pid)


def test_another_users_process_is_refused(project):
    if os.geteuid():
        pytest.skip("only root can start a process as another user")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, user=65534) as cat:
        assert "another user (uid 65534)" in refusal(project, "attach", cat.pid)


@pytest.mark.parametrize("minors", [range(6, 11), range(11, 15)], ids=["too old", "different"])
def test_another_version_is_refused(project, minors):
    versions = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    others = [minor for minor in minors if minor != sys.version_info.minor]
    found = [file for minor in others for file in versions.glob(f"3.{minor}.*/bin/python")]
    if not found:
        pytest.skip("pyenv has no such interpreter")
    arguments = [found[0], "-S", "-c", "import sys; print(flush=True); sys.stdin.read()"]
    with subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        line = refusal(project, "attach", other.pid)
    assert ("older than 3.11" if 10 in minors else "use a rewire that is installed for") in line


def test_other_systems_are_told_so(project):
    code = "import sys, rewire._cli.attach as a; sys.platform = 'darwin'; "
    code += "sys.exit(a.attach_command(['9999999999']))"
    done = project.python("-c", code, cwd=CHECKOUT)
    assert done.finish() == 2 and "only on Linux" in done.stderr[0]
