"""What Windows does differently, simulated on any system."""

import os
import sys
import types

import pytest
from harness import ASK, PATIENCE, until
from watchdog.observers.polling import PollingObserver

from rewire._remote.push import routes
from rewire._watch import observer
from rewire._watch.threads import Wakeup

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the stand-ins need POSIX")

SOCKETS_AS_ON_WINDOWS = """
    import multiprocessing, socket, sys
    from multiprocessing import reduction, resource_sharer
    import lib, sockets

    if __name__ == "__main__":
        fetched = lambda s: (sockets.rebuild, (resource_sharer.DupFd(s.fileno()),))
        reduction.register(socket.socket, fetched)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            for line in sys.stdin:
                print("=", pool.apply(eval, (line,)), flush=True)
"""


def test_a_spawned_worker_follows_when_its_socket_is_fetched_with_the_authkey(project):
    rebuild = "import socket\ndef rebuild(handle): return socket.socket(fileno=handle.detach())\n"
    project.write({"main.py": SOCKETS_AS_ON_WINDOWS, "sockets.py": rebuild})
    project.write({"lib.py": "def f(): return 1\n"})
    program = project.start("--exclude", "sockets.py", "main.py")
    assert program.ask("__import__('lib').f()") == "1"
    project.edit("lib.py", "1", "2")
    assert program.reloaded()["landed"]
    assert program.ask("__import__('lib').f()") == "2"


def test_events_are_not_held_back_for_watchdogs_default_time_out(tmp_path, monkeypatch):
    def holding_back(timeout=2 * PATIENCE):
        return PollingObserver(timeout=timeout)

    monkeypatch.setattr(observer, "Observer", holding_back)
    events = observer.ObserverEvents(Wakeup())
    try:
        events.watch(str(tmp_path))
        events.wait(0)
        (tmp_path / "a.py").touch()
        until(lambda: str(tmp_path / "a.py") in dict(events.wait(0)))
    finally:
        events.close()


# As on Windows, `interrupt_main` wakes no thread that waits for a lock.
CTRL_C_AS_ON_WINDOWS = """
    import _thread, sys, threading, time, traceback
    from rewire.__main__ import main

    def interrupt(within):
        def is_waiting():
            frame = sys._current_frames()[threading.main_thread().ident]
            return within in [each.name for each in traceback.extract_stack(frame)]
        while not is_waiting():
            time.sleep(0.01)
        _thread.interrupt_main()

    threading.Thread(target=interrupt, args=(sys.argv.pop(1),), daemon=True).start()
    sys.exit(main())
"""
RELAY = """
    import sys
    from rewire._remote.channels.link import encode
    from rewire._remote.push.protocol import message
    print("rewire relay is ready", flush=True)
    for line in sys.stdin:
        sys.stdout.buffer.write(encode(message(landed=True)))
"""


@pytest.mark.parametrize(
    ("within", "far_end"),
    [("_wait_for_saves", RELAY), ("_next_line", "import sys; sys.stdin.read()")],
    ids=["for a save", "for a login"],
)
def test_ctrl_c_ends_a_push_that_waits(project, within, far_end):
    project.write({"launcher.py": CTRL_C_AS_ON_WINDOWS, "far_end.py": far_end})
    via = ["--via", sys.executable, "--remote-command", "far_end.py"]
    assert project.python("launcher.py", within, "push", "--watch", *via).finish() == 130


def test_via_loses_its_quotes_and_keeps_its_backslashes_on_windows(tmp_path, monkeypatch):
    command, heard = tmp_path / r"Program Files\ssh", tmp_path / "heard"
    script = f"#!/bin/sh\nprintf '%s\\n' \"$@\" >'{heard}'\necho rewire relay is ready\n"
    command.write_text(script)
    command.chmod(0o700)
    monkeypatch.setattr(routes, "sys", types.SimpleNamespace(platform="win32"))
    routes.Via(rf'"{command}" -i C:\keys\#1 -o ProxyCommand="a b" host', "rewire").close()
    expected = ["-i", r"C:\keys\#1", "-o", "ProxyCommand=a b", "host", "rewire", "relay"]
    assert heard.read_text().splitlines() == expected


# It lists the project's files that were opened without FILE_SHARE_DELETE.
FILES_AS_ON_WINDOWS = """
    import ctypes, os, sys, types
    unshared, root = [], os.getcwd()

    def note(event, args):
        if event == "open" and type(args[0]) is str and args[0].endswith((".py", ".toml")):
            if args[0].startswith(root) and os.path.exists(args[0]):
                unshared.append(args[0])

    def create_file(path, access, share, security, disposition, flags, template):
        if not os.path.isfile(path):
            return ctypes.c_void_p(-1).value
        if share & 4 and path in unshared:  # `open` is audited before it calls its opener
            unshared.remove(path)
        return os.open(os.fsencode(path), os.O_RDONLY)

    ctypes.WinDLL = lambda name: types.SimpleNamespace(CreateFileW=create_file)
    sys.modules["msvcrt"] = types.SimpleNamespace(open_osfhandle=lambda handle, flags: handle)
    os.O_NOINHERIT, platform, sys.platform = 0x80, sys.platform, "win32"
    import rewire._model.paths
    sys.platform = platform
    del sys.modules["msvcrt"]

    from rewire.__main__ import main
    sys.addaudithook(note)
    print("status", main(), "unshared", unshared)
"""


def test_no_source_is_opened_so_that_an_editor_cannot_replace_it(project):
    project.write({"launcher.py": FILES_AS_ON_WINDOWS, "far_end.py": RELAY, "pyproject.toml": ""})
    project.write({"main.py": ASK, "lib.py": "def f(): return 1\n"})
    via = ["--via", sys.executable, "--remote-command", "far_end.py"]
    for command in ["push", *via], ["dump", project.root / "lib.py"]:
        assert project.python("launcher.py", *command).line("status") == "status 0 unshared []"
    program = project.python("launcher.py", "run", "--log-format", "json", "main.py")
    program.ask("1")
    project.edit("lib.py", "1", "2")
    assert program.reloaded()["landed"] and program.finish() == 0
    assert program.line("status") == "status 0 unshared []"
