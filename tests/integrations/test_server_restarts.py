"""A server whose own reloader is switched off restarts when it has to, and no request notices."""

import os
import signal
import socket
import sys
import textwrap

import pytest
from harness import ASK, until
from served import TAKEN_OVER, Server

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it passes sockets on")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only there are imports kept")

FLASK = """
import os, time, flask
def create_app():
    app = flask.Flask(__name__)
    app.config["WORD"] = "old"
    @app.get("/")
    def home():
        time.sleep(0.02)
        return app.config["WORD"] + "."
    @app.get("/pid")
    def pid(): return str(os.getpid())
    return app
"""

LITESTAR = """
import asyncio, os, litestar
@litestar.get("/")
async def home() -> str:
    await asyncio.sleep(0.02)
    return word + "."
@litestar.get("/pid")
async def pid() -> str: return str(os.getpid())
def start():
    global word
    word = "old"
app = litestar.Litestar([home, pid], on_startup=[start])
"""

SCRIPT = FLASK + "import sys\ncreate_app().run(debug=True, port=int(sys.argv[1]))\n"
RUN_FLASK = "-m flask run --debug --port PORT"
SERVERS = {
    "flask": (FLASK, RUN_FLASK),
    "script": (SCRIPT, "app.py PORT"),
    "uvicorn": (LITESTAR, "-m uvicorn app:app --reload --no-access-log --port PORT"),
    "gunicorn": (FLASK, "-m gunicorn --reload -w 2 -b 127.0.0.1:PORT app:create_app()"),
}


def start(project, source=FLASK, command=RUN_FLASK, **options):
    project.write({"app.py": source})
    server = Server(project, command, **options).wait()
    server.program.event(TAKEN_OVER)
    return server


@pytest.mark.parametrize("name", SERVERS)
def test_body_lands_in_place_and_start_up_code_restarts(project, name):
    server = start(project, *SERVERS[name])
    with server.under_load(clients=4, pause=0):
        project.edit("app.py", '"."', '"!"')
        assert type(outcome := server.outcome()) is dict and outcome["landed"], outcome
        until(lambda: server.get("/") == "old!")
        for old, new in ("old", "new"), ("new", "newer"):
            project.edit("app.py", f'"{old}"', f'"{new}"')
            assert server.outcome().startswith("restarting: ")
            assert server.get("/") == f"{new}!"
    assert not any(event.get("text") == "restarting the program" for event in server.program.events)
    os.kill(server.program.pid, signal.SIGTERM)
    server.program.finish()
    with pytest.raises(ConnectionRefusedError):
        server.get("/")


@pytest.mark.parametrize("name", ["flask", "uvicorn", "gunicorn"])
def test_server_that_starts_on_a_broken_file_waits_for_the_fix(project, name):
    source, command = SERVERS[name]
    project.write({"app.py": "import missing_module" + source})
    server = Server(project, command)
    server.program.event("waiting for a save")
    project.write({"app.py": source})
    assert server.wait().get("/") == "old."


@pytest.mark.parametrize("typo", ["def (", "misspelt"])
def test_typo_costs_no_state(project, typo):
    server = start(project)
    pid = server.get("/pid")
    project.write({"app.py": FLASK + typo})
    assert not server.outcome()["landed"]
    project.write({"app.py": FLASK.replace('"."', '"!"')})
    assert server.outcome()["landed"]
    assert (server.get("/"), server.get("/pid")) == ("old!", pid)


def test_request_waits_while_a_restart_has_failed(project):
    server = start(project)
    project.edit("app.py", '"old"', "misspelt")
    server.program.event("waiting for a save")
    with socket.create_connection(("127.0.0.1", server.port), 40) as link:
        link.sendall(b"GET / HTTP/1.0\r\n\r\n")
        project.edit("app.py", "misspelt", '"new"')
        with link.makefile("rb") as answer:
            assert answer.read().endswith(b"new.")


def test_port_that_is_taken_ends_the_command(project):
    project.write({"app.py": FLASK})
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = RUN_FLASK.replace("PORT", str(taken.getsockname()[1]))
        assert project.start(*command.split()).finish() == 1


def test_no_restart_only_names_the_edit(project):
    server = start(project, FLASK, f"--no-restart {RUN_FLASK}")
    project.edit("app.py", '"old"', '"new"')
    assert server.outcome()["notes"]
    assert (server.get("/"), server.get("/pid")) == ("old.", str(server.program.pid))


def test_exit_functions_run_before_a_restart(project):
    server = start(project, FLASK + "import atexit\natexit.register(print, 'leaving')\n")
    project.edit("app.py", '"old"', '"new"')
    server.program.line("leaving")


LIBRARIES = {
    "quiet": "",
    "threaded": "import _thread, time\n_thread.start_new_thread(time.sleep, (99,))",
    "opening": "log = open(os.devnull)",
    "configured": "MODE = os.environ.get('SET_BY_THE_PROGRAM')",
    "importing": "try:\n    import own\nexcept Exception:\n    own = None",
    "dependent": "import threaded",
    "later": "MODE = os.environ.get('SET_LATER')",
}


@linux_only
def test_only_libraries_that_are_safe_to_fork_are_imported_once(project, tmp_path):
    site = tmp_path / "site-packages"
    site.mkdir()
    for name, source in LIBRARIES.items():
        (site / f"{name}.py").write_text(f"import os\nPID = os.getpid()\n{source}\n")
    head = f"import os\nos.environ['SET_BY_THE_PROGRAM'] = '1'\nimport {', '.join(LIBRARIES)}\n"
    view = f"""
        modules = [{", ".join(LIBRARIES)}]
        @app.get("/kept")
        def kept(): return " ".join(m.__name__ for m in modules if m.PID != os.getpid())
        @app.get("/mode")
        def mode(): return str(later.MODE)
        return app
    """  # fmt: skip
    source = head + FLASK.replace(
        "    return app\n", textwrap.indent(textwrap.dedent(view), "    ")
    )
    project.write({"own.py": ""})
    path = os.pathsep.join([project.env["PYTHONPATH"], str(site)])
    server = start(project, source, f"--verbose {RUN_FLASK}", env={"PYTHONPATH": path})
    server.program.event("modules are imported once")
    project.edit("app.py", '"old"', '"new"')
    server.outcome()
    assert server.get("/kept") == "quiet later"
    project.edit("app.py", "import os\n", "import os\nos.environ['SET_LATER'] = 'yes'\n")
    server.outcome()
    until(lambda: server.get("/mode") == "yes")


def test_a_call_that_ends_soon_after_the_save_causes_no_restart(project):
    lib = """
        import time
        LIMIT = 1
        def version(): return "old"
        def wait_for_the_save():
            while version() != "new": time.sleep(0.005)
            time.sleep(0.06)
        def handle():
            made = abs(LIMIT)
            print("begun", flush=True)
            wait_for_the_save()
    """
    project.write({"main.py": ASK, "lib.py": lib})
    program = project.start("--restart=stale", "main.py")
    program.send("lib.handle()")
    program.line("begun")
    project.write({"lib.py": lib.replace('"old"', '"new"').replace("= 1", "= 2")})
    event = program.event(lambda event: "changes" in event or "restarting" in event.get("text", ""))
    assert event.get("landed"), event


def test_restart_stale_gives_any_program_the_same(project):
    lib = """
        import time
        def load():
            time.sleep(0.2)
            return 1
        MODEL = load()
        def f(): return 1
    """
    project.write({"main.py": "print('started', flush=True)\n" + ASK, "lib.py": lib})
    program = project.start("--restart=stale", "main.py")
    program.line("started")
    assert program.ask("lib.f()") == "1"
    project.edit("lib.py", "f(): return 1", "f(): return 2")
    assert program.reloaded()["landed"]
    project.edit("lib.py", "    return 1", "    return 5")
    assert "MODEL" in program.event("restarting: ")["text"]
    program.line("started")
    assert program.ask("lib.MODEL, lib.f()") == "(5, 2)"


def test_restart_stale_runs_a_script_once_and_waits_at_a_failure(project):
    server = start(project, "print('loading')" + SCRIPT, "--restart=stale app.py PORT")
    assert server.program.stdout.count("loading") == 1
    project.edit("app.py", '"old"', "__import__('sys').exit(3)")
    server.program.event("waiting for a save")
    project.edit("app.py", "__import__('sys').exit(3)", '"new"')
    assert server.get("/") == "new."


def test_command_that_a_tool_runs_is_not_started_again(project):
    project.write({"app.py": FLASK})
    command = f"-m cProfile -o profile -m rewire run --log-format json {RUN_FLASK}"
    server = Server(project, command, plain=True).wait()
    assert server.program.event(TAKEN_OVER)["text"].endswith("in place only")
