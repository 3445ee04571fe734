"""Workers follow edits, and the log speaks for all of them at once."""

import multiprocessing
import os
import socket
import urllib.request

import pytest
from harness import until

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

POOL = """
    import multiprocessing, os, sys, warnings
    import lib

    def serve(pipe):
        import only_in_workers
        while True:
            pipe.send(eval(pipe.recv()))

    def hire():
        ours, theirs = context.Pipe()
        context.Process(target=serve, args=(theirs,), daemon=True).start()
        pipes.append(ours)

    def everywhere(expression):
        for pipe in pipes:
            pipe.send(expression)
        return [pipe.recv() for pipe in pipes]

    def own():
        return "old"

    # more
    if __name__ == "__main__":
        warnings.simplefilter("always")
        context, pipes = multiprocessing.get_context(sys.argv[1]), []
        multiprocessing.set_forkserver_preload(["lib"])
        hire(), hire()
        for line in sys.stdin:
            print("=", repr(eval(line)), flush=True)
"""


def start_pool(project, method, *command):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"needs {method}")
    project.write({"main.py": POOL, "lib.py": "def f(): return 1\n# more\n"})
    project.write({"only_in_workers.py": "def g(): return 1\n"})
    program = project.start(*command or ["main.py"], method)
    assert program.ask("everywhere('lib.f()')") == "[1, 1]"
    return program


@pytest.mark.parametrize(
    ("method", "command"), [("fork", []), ("spawn", []), ("forkserver", ["-m", "main"])]
)
def test_workers_follow_and_the_log_says_so_once(project, method, command):
    program = start_pool(project, method, *command)
    project.edit("lib.py", "1", "2")
    assert [change["name"] for change in program.reloaded()["changes"]] == ["f"]
    assert program.ask("everywhere('lib.f()')") == "[2, 2]"

    project.edit("only_in_workers.py", "1", "(")
    assert program.reloaded()["failure"]["kind"] == "syntax"
    project.edit("only_in_workers.py", "return (", "return 3")
    assert [change["name"] for change in program.reloaded()["changes"]] == ["g"]

    project.edit("main.py", "# more", "def added(): return 4")
    assert [change["name"] for change in program.reloaded()["changes"]] == ["added"]

    project.edit("lib.py", "2", "(")
    assert not program.reloaded()["landed"]
    program.ask("hire()")
    asked = "lib.f(), only_in_workers.g(), sys.modules['__main__'].added()"
    assert program.ask(f"everywhere({asked!r})") == str([(2, 3, 4)] * 3)
    project.edit("lib.py", "return (", "return 5")
    assert program.reloaded()["landed"]
    assert program.ask("everywhere('lib.f()')") == "[5, 5, 5]"
    assert program.finish() == 0
    assert len(program.stderr) == 6, program.transcript


@needs_fork
def test_a_worker_that_fails_is_named_and_catches_up(project):
    program = start_pool(project, "fork")
    pid = eval(program.ask("everywhere('os.getpid()')"))[0]
    project.edit("lib.py", "1\n# more", f"2\nimport os\nassert os.getpid() != {pid}")
    reload = program.reloaded()
    assert reload["landed"] and [note["name"] for note in reload["notes"]] == [f"worker {pid}"]
    assert program.ask("everywhere('lib.f()')") == "[1, 2]"
    project.edit("lib.py", str(pid), "0")
    assert program.reloaded()["notes"] == []
    assert program.ask("everywhere('lib.f()')") == "[2, 2]"


@needs_fork
def test_forks_during_edits_neither_warn_nor_see_half_a_reload(project):
    main = """
        import os, warnings, lib
        warnings.simplefilter("always")
        print("forking")
        while lib.a() < 5:
            if not (pid := os.fork()):
                os._exit(lib.a() != lib.b())
            assert os.waitpid(pid, 0)[1] == 0
            __import__("time").sleep(0.02)
    """
    project.write({"main.py": main, "lib.py": "def a(): return 0\ndef b(): return 0\n"})
    program = project.start("main.py")
    program.line("forking")
    for n in range(1, 6):
        project.write({"lib.py": f"def a(): return {n}\ndef b(): return {n}\n"})
        assert program.reloaded()["landed"]
    assert program.finish() == 0
    assert len(program.stderr) == 5, program.transcript


@needs_fork
def test_a_daemon_that_closes_every_descriptor_watches_for_itself(project):
    main = """
        import os, time, lib
        if os.fork():
            os._exit(0)
        os.closerange(3, 100)
        files = [open(f"{n}.txt", "w+") for n in range(20)]
        print("detached")
        while lib.f() == 1:
            time.sleep(0.01)
        print("untouched", all(os.fstat(file.fileno()).st_size == 0 for file in files))
    """
    project.write({"main.py": main, "lib.py": "def f(): return 1\n"})
    program = project.start("main.py")
    program.line("detached")
    project.edit("lib.py", "1", "2")
    program.line("untouched True")
    assert program.reloaded()["landed"]


APP = """
    import os
    def text(): return "old"
    def wsgi(environ, start):
        start("200 OK", [])
        return [f"{text()} {os.getpid()}".encode()]
    async def asgi(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": f"{text()} {os.getpid()}".encode()})
    print("worker is up")
"""


@pytest.mark.parametrize(
    "command",
    [
        "gunicorn --workers 2 --bind 127.0.0.1:PORT app:wsgi",
        "uvicorn --workers 2 --port PORT --lifespan off --no-access-log app:asgi",
    ],
    ids=["gunicorn", "uvicorn"],
)
def test_the_workers_of_a_real_server(project, command):
    pytest.importorskip(command.split()[0])
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def get():
        try:
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with opener.open(f"http://127.0.0.1:{port}/", timeout=20) as response:
                return response.read().decode().split()[0]
        except OSError:
            return None

    project.write({"app.py": APP})
    home = {"HOME": str(project.root), "XDG_RUNTIME_DIR": str(project.root)}
    program = project.start("-m", *command.replace("PORT", str(port)).split(), env=home)
    until(lambda: "".join(program.stdout).count("worker is up") == 2)
    assert until(get) == "old"
    project.edit("app.py", "old", "new")
    reload = program.reloaded()
    assert ([change["name"] for change in reload["changes"]], reload["notes"]) == (["text"], [])
    assert {get() for _ in range(20)} == {"new"}
    program.process.terminate()
    program.finish()
    assert len(program.events) == 1 and "Warning" not in program.transcript


def test_workers_of_a_program_that_uses_the_library_hear_of_resources(project):
    main = """
        import rewire
        rewire.watch()
        import multiprocessing, time
        def serve():
            rewire.on_change("settings.ini", lambda path: print("the worker heard"))
            print("up")
            time.sleep(100)
        if __name__ == "__main__":
            rewire.on_change("settings.ini", lambda path: print("the parent heard"))
            multiprocessing.get_context("spawn").Process(target=serve).start()
    """
    project.write({"main.py": main, "settings.ini": "1\n"})
    program = project.python("main.py")
    program.line("up")
    project.edit("settings.ini", "1", "2")
    until(lambda: "".join(program.stdout).count("heard") == 2)
    assert "the worker heard" in "".join(program.stdout)
