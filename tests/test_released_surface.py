"""What release 0.1.0 made public keeps working: the library, the commands and the JSON log.

These tests and their programs use only that surface, and pass against that release too. Later
releases may add names and keys. A change that needs an edit here breaks someone's program.
"""

import base64
import json
import os
import shlex
import shutil
import signal
import sys
import tempfile

import pytest
from harness import CHECKOUT, Project

FIXTURE = CHECKOUT / "fixtures" / "released_surface"
PRICE = "price():\n    return 1", "price():\n    return 2"
NOTE_KEYS = {"name", "file", "line", "reason", "advice"}
EVERY_FLAG = shlex.split(
    "--watch ../outside --exclude surface_plugin.py --poll 0.02 --quiet-period 0.01 --no-relink "
    "--no-live-loops --retry shop:divide --plugin surface_plugin --restart --preload colorsys "
    "--grace-period 5 --listen --dump dumps --log-format json --verbose"
)

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs Unix sockets and signals")


@pytest.fixture
def project(project):
    shutil.copytree(FIXTURE, project.root, dirs_exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:  # tmp_path is too long for a socket
        project.env["REWIRE_SOCKET_DIR"] = folder
        yield project


def finished(program, status=0):
    assert program.finish() == status, program.transcript
    return program


def test_the_library(project):
    program = project.python("library_user.py", env={"IPYTHONDIR": str(project.root / ".ipython")})
    program.event("divide raised ZeroDivisionError")
    project.edit("shop.py", "6 // 0", "6 // 2")
    assert finished(program).stdout[-1] == "done"


@posix_only
@pytest.mark.parametrize("place", ["command line", "pyproject.toml"])
def test_every_setting(project, place):
    project.write({"../outside/far.py": "X = 1\n"})
    if place == "pyproject.toml":
        project.write({place: (FIXTURE / "every_key.toml").read_text()})
    flags = EVERY_FLAG if place == "command line" else []
    program = project.rewire("run", *flags, "serve.py", "--its-own", "argument")
    _, pid, *arguments = program.line("started").split()
    assert arguments == ["--its-own", "argument"]
    program.event("surface_plugin is not watched")
    assert program.ask("'colorsys' in sys.modules") == "True"
    assert pid in finished(project.rewire("status")).stdout[0]

    assert program.ask("sys.path.append('../outside') or __import__('far').X") == "1"
    project.edit("../outside/far.py", "1", "2")
    assert program.reloaded()["landed"] and program.ask("sys.modules['far'].X") == "2"
    assert list((project.root / "dumps").glob("far*"))

    program.send("shop.divide()")
    program.event("divide raised ZeroDivisionError")
    project.edit("shop.py", "6 // 0", "6 // 2")
    assert program.line("= ") == "= 3"

    project.edit("shop.py", "def price()", "def price(forbidden=1)")
    program.event("that name is taken")
    assert program.line("started").split()[1] != pid
    finished(program)


@pytest.mark.parametrize(
    "arguments",
    [
        "-q --poll -m serve",
        "--quiet --poll=0.02 --log-format=text -- serve.py",
        "-v -mserve",
        pytest.param("--restart=always serve.py", marks=posix_only),
    ],
)
def test_other_spellings_and_the_programs_exit_status(project, arguments):
    program = project.rewire("run", *arguments.split())
    assert program.ask("shop.price()") == "1"
    program.send("sys.exit(7)")
    finished(program, 7)


@pytest.mark.parametrize("setting", ["poll = true", 'restart = "always"', "quiet = true"])
def test_other_values_in_pyproject(project, setting):
    project.write({"pyproject.toml": f"[tool.rewire]\n{setting}\n"})
    assert finished(project.rewire("run", "serve.py")).line("started")


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        ("--version", 0, "rewire "),
        ("--help", 0, "push"),
        ("run -h", 0, "--watch"),
        ("run --help", 0, "--watch"),
        ("dump shop.py:Cart.total", 0, "prologue"),
        ("dump shop --no-live-loops", 0, "Cart.total"),
        ("dump shop.py:price --original", 0, "price"),
        ("dump shop.py --against edited.py", 0, "__execute__"),
        pytest.param("status", 0, "no program is listening", marks=posix_only),
        ("", 2, "COMMAND"),
        ("run", 2, "name a script"),
        ("run --no-such-option serve.py", 2, "--no-such-option"),
        ("run missing.py", 2, "missing.py"),
        ("dump missing.py", 2, "missing.py"),
        pytest.param("push", 2, "no program is listening", marks=posix_only),
        ("run crash.py", 1, "KeyError"),
    ],
)
def test_commands_and_exit_statuses(project, arguments, status, text):
    edited = (project.root / "shop.py").read_text().replace(*PRICE)
    project.write({"edited.py": edited, "crash.py": "raise KeyError"})
    program = finished(project.rewire(*arguments.split()), status)
    assert text in "\n".join(program.stderr if status else program.stdout)


def test_the_keys_of_the_json_log(project):
    program = project.start("-v", "--plugin", "surface_plugin", "serve.py")
    notice = program.event("shop is watched")
    assert notice.keys() >= {"event", "time", "level", "text", "file", "line", "traceback"}
    assert (notice["event"], notice["level"]) == ("notice", "detail")

    program.line("started")
    project.edit("shop.py", "def price()", "def price(odd=1)")
    event = program.reloaded()
    assert event.keys() >= {"time", "seconds", "files", "changes", "notes"}
    assert (event["event"], event["landed"], event["failure"]) == ("reload", True, None)
    assert event["files"][0].keys() >= {"file", "old_text", "new_text"}
    assert event["changes"][0].keys() >= {"kind", "what", "module", "name", "file", "line"}
    assert event["notes"][0].keys() >= NOTE_KEYS

    project.edit("shop.py", "RATE = 2", "print('ran')\nraise KeyError")
    event = program.reloaded()
    failure = event["failure"]
    assert (event["landed"], failure["kind"]) == (False, "raised")
    assert failure.keys() >= {"file", "line", "reason", "advice", "text", "column", "traceback"}
    assert failure["ran"][0].keys() >= {"file", "line", "text"}


@posix_only
def test_push_and_status(project, tmp_path):
    program = project.start("--listen", "serve.py")
    pid = program.line("started").split()[1]
    local = Project(tmp_path / "local", project.env)
    shutil.copytree(FIXTURE, local.root, dirs_exist_ok=True)

    def push(*arguments, status=0):
        return finished(project.rewire("push", "--root", local.root, *arguments), status)

    shop = local.root / "shop.py"
    local.edit("shop.py", *PRICE)
    assert push("--dry-run", "--log-format", "json").reloaded()["changes"]
    assert program.ask("shop.price()") == "1"
    assert push("--pid", pid, "-q", shop).stderr == [] and program.ask("shop.price()") == "2"

    relay = "--via", "env", "--remote-command", shlex.join([sys.executable, "-m", "rewire"])
    assert finished(project.rewire("status", "--pid", pid, *relay)).line("pushed shop.py")
    push("--revert", "--via", "env", "--verbose")
    assert program.ask("shop.price()") == "1"

    watcher = project.rewire("push", "--root", local.root, "--watch", "-v", "--log-format", "json")
    assert watcher.reloaded()["landed"] and watcher.event("pushing every save")
    local.edit("shop.py", "return 2", "return 3")
    assert watcher.reloaded()["landed"]
    assert program.ask("shop.price()") == "3"
    watcher.process.send_signal(signal.SIGINT)
    finished(watcher, 130)

    local.edit("shop.py", "return 3", "return (")
    push("--quiet", status=1)
    push("--pid", "0", status=2)


@posix_only
def test_the_push_protocol_as_an_earlier_sender_speaks_it(project):
    program = project.start("--listen", "serve.py")
    pid = int(program.line("started").split()[1])
    source = (project.root / "shop.py").read_text().replace(*PRICE)
    files = {"shop.py": base64.b64encode(source.encode()).decode()}
    relay = project.rewire("relay")
    assert relay.line() == "rewire relay is ready"

    def reply():
        message = json.loads(relay.line())
        assert message["version"] == 1
        is_notice = message.get("event", {}).get("event") == "notice"
        return reply() if is_notice else message  # the watcher may start just then

    request = {"version": 1, "pid": None, "dry_run": False, "whole_project": False}
    relay.send(json.dumps({**request, "action": "push", "files": files}))
    assert reply()["accepted"].items() >= {("pid", pid), ("root", str(project.root))}
    assert reply()["event"]["event"] == "reload" and reply()["landed"] is True
    assert program.ask("shop.price()") == "2"

    relay.send(json.dumps({"version": 1, "action": "status", "pid": None}))
    (status,) = reply()["programs"]
    assert (status["pid"], status["root"]) == (pid, str(project.root))
    assert (status["command"], status["pushed"]) == (["serve.py"], ["shop.py"])

    relay.send(json.dumps({**request, "action": "revert", "files": {}}))
    assert "accepted" in reply() and "event" in reply() and reply()["landed"] is True
    relay.send(json.dumps({"version": 1, "action": "no such action"}))
    assert "error" in reply() and program.ask("shop.price()") == "1"
    finished(relay)
