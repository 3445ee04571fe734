"""Time a Django project's restart, from the save to the new answer, beside Django's own reloader.

The project has the admin and Django REST framework. Run it with the test extra installed.
"""

import argparse
import contextlib
import os
import random
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
import tomllib
import urllib.request
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
FIXTURE = tomllib.loads((CHECKOUT / "fixtures/servers/django.toml").read_text(encoding="utf-8"))
# The file, the text in it, and the page that shows it.
EDITS = {
    "ready()": ("shop/apps.py", "open", "/mode"),
    "a setting": ("config/settings.py", "Shop", "/page"),
    "a view's body": ("shop/views.py", "about", "/about"),
}
SETTLE = 4.0
PATIENCE = 60.0


class Server:
    def __init__(self, folder: Path, launcher: list[str]) -> None:
        self.folder = folder
        for name, text in FIXTURE["files"].items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        options = {"cwd": folder, "env": environment, "start_new_session": True, **quiet}
        subprocess.run([sys.executable, *FIXTURE["prepare"].split()], check=True, **options)
        command = FIXTURE["command"].replace("PORT", str(self.port)).split()
        self.process = subprocess.Popen([sys.executable, *launcher, *command], **options)

    def wait_for(self, page: str, text: str) -> None:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            with (
                contextlib.suppress(OSError),
                opener.open(f"http://127.0.0.1:{self.port}{page}", timeout=PATIENCE) as answer,
            ):
                if text in answer.read().decode():
                    return
            time.sleep(0.01)
        sys.exit(f"{page} never showed {text!r}")

    def time_edit(self, file: str, word: str, page: str, version: int) -> float:
        text = FIXTURE["files"][file].replace(f'"{word}"', f'"{word} {version}"')
        saved = time.perf_counter()
        (self.folder / file).write_text(text)
        self.wait_for(page, f"{word} {version}")
        return time.perf_counter() - saved

    def close(self) -> None:
        os.killpg(self.process.pid, signal.SIGTERM)
        self.process.wait()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7, help="saves of each kind")
    rounds = parser.parse_args().rounds
    chance = random.Random(0)  # Django polls once a second, so saves must fall anywhere in that
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(contextlib.closing(Server(Path(scratch, name), launcher)))
            for name, launcher in (("django", []), ("rewire", ["-m", "rewire", "run"]))
        ]
        for server in servers:
            server.wait_for("/", "hello")
        time.sleep(SETTLE)
        print(f"{'':15}{'Django':>10}{'rewire':>10}{'ratio':>8}")
        for label, edit in EDITS.items():
            seconds: list[list[float]] = [[], []]
            for version in range(rounds):
                for server, times in zip(servers, seconds, strict=True):
                    time.sleep(1 + chance.random())
                    times.append(server.time_edit(*edit, version))
            own, ours = map(statistics.median, seconds)
            print(f"{label:15}{own * 1000:7.0f} ms{ours * 1000:7.0f} ms{ours / own:8.2f}")


if __name__ == "__main__":
    main()
