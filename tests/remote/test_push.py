"""`rewire push` against real programs. The only network is an sshd of our own on loopback."""

import base64
import getpass
import json
import os
import shutil
import socket
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from harness import ASK, Project, until

from rewire._remote.push.protocol import MAX_REQUEST_BYTES

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs Unix sockets")

SOURCES = {"main.py": ASK, "lib.py": "def f(): return 1\n", "pyproject.toml": ""}


@pytest.fixture
def sockets(project):
    with tempfile.TemporaryDirectory() as folder:  # tmp_path is too long for a socket
        project.env["REWIRE_SOCKET_DIR"] = folder
        yield Path(folder)


@pytest.fixture
def local(project, sockets, tmp_path):
    """The sender's copy of the project."""
    local = Project(tmp_path / "local", project.env)
    local.write(SOURCES)
    yield local
    local.close()


@pytest.fixture
def program(project, sockets):
    project.write(SOURCES)
    program = project.start("--listen", "main.py")
    program.ask("1")
    return program


def push(local, *args, status=0, **options):
    sender = local.rewire("push", "--log-format", "json", *args, **options)
    assert sender.finish() == status, sender.transcript
    return sender


def status(local, *args):
    asker = local.rewire("status", *args)
    assert asker.finish() == 0, asker.transcript
    return "\n".join(asker.stdout)


def test_push_status_and_revert(project, local, program):
    fresh = "def boom():\n    raise KeyError('pushed text')\n"
    local.write({"lib.py": "from new.part import boom\ndef f(): return 2\n", "new/part.py": fresh})
    assert push(local, "--dry-run").reloaded()["changes"]
    assert program.ask("lib.f()") == "1" and "nothing pushed" in status(local)

    changes = push(local, cwd="new").reloaded()["changes"]
    assert {change["file"] for change in changes} == {str(local.root / "lib.py")}
    assert [c["name"] for c in program.reloaded()["changes"]] == [c["name"] for c in changes]
    assert program.ask("lib.f()") == "2"
    shown = "__import__('inspect').getsource"
    assert program.ask(f"{shown}(lib.f)") == repr("def f(): return 2\n")
    assert program.ask(f"{shown}(lib.boom)") == repr(fresh)
    on_disk = [path for path in project.root.iterdir() if path.name != "__pycache__"]
    assert {path.name: path.read_text() for path in on_disk} == SOURCES
    assert status(local).splitlines()[1:] == ["  pushed lib.py", "  pushed new/part.py"]
    push(local).event("nothing to push")

    assert "not on disk" in push(local, "--revert").reloaded()["notes"][-1]["reason"]
    assert program.ask("lib.f()") == "1" and "nothing pushed" in status(local)
    assert program.finish() == 0 and len(program.stderr) == 2, program.transcript


def test_a_push_lands_whole_or_not_at_all(local, program):
    local.write({"lib.py": "def f(): return 2\n", "later.py": "x = (\n"})
    assert push(local, status=1).reloaded()["failure"]["file"] == str(local.root / "later.py")
    local.write({"lib.py": "def f(): return 2\n1 / 0\n", "later.py": "x = 1\n"})
    assert push(local, "lib.py", "later.py", status=1).reloaded()["failure"]["kind"] == "raised"
    assert program.ask("lib.f()") == "1"
    assert program.ask("__import__('later')").startswith("ModuleNotFoundError")


def test_a_syntax_error_shows_the_pushed_line(local, program):
    local.write({"lib.py": "def f(: return 2\n"})
    assert push(local, status=1).reloaded()["failure"]["text"] == "def f(: return 2"


def test_watch_pushes_each_save_and_a_save_on_disk_wins(project, local, program):
    sender = local.rewire("push", "--watch", "--log-format", "json")
    sender.event("pushing every save")
    local.edit("lib.py", "1", "(")
    assert not sender.reloaded()["landed"]
    local.edit("lib.py", "return (", "return 2")
    assert sender.reloaded()["landed"] and program.ask("lib.f()") == "2"
    project.edit("lib.py", "1", "3")
    until(lambda: program.ask("lib.f()") == "3")
    assert "nothing pushed" in status(local)


def test_workers_follow_a_push_and_so_do_later_ones(project, local, sockets):
    main = """
        import multiprocessing, sys
        def work():
            import lib
            return lib.f()
        if __name__ == "__main__":
            pools = []
            for line in sys.stdin:
                pools.append(multiprocessing.get_context("spawn").Pool(1))
                print("=", [pool.apply(work) for pool in pools], flush=True)
    """
    project.write(SOURCES | {"main.py": main})
    program = project.start("--listen", "main.py")
    assert program.ask("") == "[1]"
    local.write({"lib.py": "from fresh import x\ndef f(): return x\n", "fresh.py": "x = 2\n"})
    push(local, "lib.py", "fresh.py")
    assert program.ask("") == "[2, 2]"


def test_several_programs_and_stale_sockets(project, local, program, sockets):
    second = project.start("--listen", "main.py")
    second.ask("1")
    local.edit("lib.py", "1", "2")
    assert "pick one with --pid" in push(local, status=2).stderr[0]
    push(local, "--pid", second.pid)
    assert (program.ask("lib.f()"), second.ask("lib.f()")) == ("1", "2")
    second.kill()
    assert status(local).startswith(f"{program.pid}  main.py")
    assert program.finish() == 0
    assert list(sockets.iterdir()) == []
    assert "no program is listening" in push(local, status=2).stderr[0]


def request(**fields):
    return json.dumps({"version": 1, "action": "push", **fields}).encode() + b"\n"


def test_bad_requests_are_refused_and_disturb_nothing(project, program, sockets):
    path = sockets / f"{program.pid}.sock"
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    (project.root / "link").symlink_to(project.root.parent)
    text = base64.b64encode(b"x = 1\n").decode()
    refusals = {
        request(files={"../outside.py": text}): "outside the watched folders",
        request(files={"link/outside.py": text}): "outside the watched folders",
        request(files={str(project.root / "lib.py"): text}): "not a path relative",
        request(files={"a\0.py": text}): "not a path relative",
        request(files={"notes.txt": text}): "not a Python source file",
        request(files={"lib.py": "?"}): "base64",
        request(files=["lib.py"]): "base64",
        request(dry_run="no"): "true or false",
        request(version=2): "version 1",
        request(action="exec"): "'action' must be",
        request()[:-5]: "cut short",
        b"[]\n": "not a JSON object",
        b"\x80\x04K\x01.\n": "not valid JSON",
        b"[" * 200_000 + b"\n": "not valid JSON",
        b" " * (MAX_REQUEST_BYTES + 1): "larger than 16 MiB",
    }
    with socket.socket(socket.AF_UNIX) as stalling:
        stalling.connect(str(path))
        stalling.sendall(b"{")
        for data, reason in refusals.items():
            with socket.socket(socket.AF_UNIX) as client:
                client.connect(str(path))
                client.sendall(data)
                if reason == "cut short":
                    client.shutdown(socket.SHUT_WR)
                assert reason in json.loads(client.recv(9999))["error"]
        assert program.ask("lib.f()") == "1"
        assert "stalled" in json.loads(stalling.recv(9999))["error"]
    assert (program.finish(), program.stderr) == (0, [])


def test_a_socket_folder_that_others_can_open_is_refused(project, sockets):
    sockets.chmod(0o755)
    project.write(SOURCES)
    program = project.start("--listen", "main.py")
    assert program.finish() == 2
    assert "only you can open" in program.stderr[0]


def test_a_via_command_that_fails_is_named(local):
    assert "`false` ended with status 1" in push(local, "--via", "false", status=2).stderr[0]
    assert "no program is listening" in push(local, "--via", "env", status=2).stderr[0]


def test_via_needs_no_rewire_on_the_path_and_survives_a_greeting(local, program):
    via = "sh -c 'echo Welcome; cd /; PYTHONPATH= PATH=/usr/bin:/bin exec $0'"
    local.edit("lib.py", "1", "2")
    assert push(local, "--via", via).reloaded()["changes"][0]["name"] == "f"
    assert program.ask("lib.f()") == "2"
    direct = ["--via", "env", "--remote-command", f"{sys.executable} -m rewire"]
    assert "pushed lib.py" in status(local, *direct)


@pytest.fixture
def ssh(tmp_path):
    """The command that logs in to an sshd on loopback."""
    sshd = shutil.which("sshd", path=f"{os.environ['PATH']}:/usr/sbin")
    if not (sshd and shutil.which("ssh") and shutil.which("ssh-keygen")):
        pytest.skip("needs sshd, ssh and ssh-keygen")
    for key in ("host", "user"):
        subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", tmp_path / key], check=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (tmp_path / "known").write_text(f"[127.0.0.1]:{port} {(tmp_path / 'host.pub').read_text()}")
    (tmp_path / "config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {tmp_path}/host\nPidFile none\nStrictModes no\n"
        f"AuthorizedKeysFile {tmp_path}/user.pub\nAuthenticationMethods publickey\n"
    )
    command = [sshd, "-De", "-f", tmp_path / "config"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            if "listening" not in (said := server.stderr.readline()):
                pytest.skip(f"sshd does not start here: {said}")
            yield (
                f"ssh -F none -p {port} -i {tmp_path}/user -o IdentitiesOnly=yes -o BatchMode=yes "
                f"-o UserKnownHostsFile={tmp_path}/known {getpass.getuser()}@127.0.0.1"
            )
        finally:
            server.terminate()


def test_push_through_ssh(local, program, sockets, ssh):
    via = f"{ssh} env REWIRE_SOCKET_DIR={sockets}"
    local.env["REWIRE_SOCKET_DIR"] = str(local.root / "nothing-here")
    local.edit("lib.py", "1", "2")
    assert push(local, "--via", via).reloaded()["changes"][0]["name"] == "f"
    assert program.ask("lib.f()") == "2"
    assert "pushed lib.py" in status(local, "--via", via)


def test_a_broken_save_on_disk_leaves_the_push_in_force(project, local, program):
    local.edit("lib.py", "1", "2")
    push(local)
    program.reloaded()
    project.edit("lib.py", "1", "(3")
    assert not program.reloaded()["landed"]
    assert program.ask("lib.f()") == "2" and "pushed lib.py" in status(local)
    project.edit("lib.py", "(3", "3")
    assert program.reloaded()["landed"]
    assert program.ask("lib.f()") == "3" and "nothing pushed" in status(local)
