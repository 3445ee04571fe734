"""Lay out a project, run it as a real process, and wait for what it prints or logs.

def test_edit(project):
    project.write({"main.py": ASK, "lib.py": "def f(): return 1"})
    program = project.start("main.py")
    assert program.ask("lib.f()") == "1"
    project.edit("lib.py", "1", "2")
    assert program.reloaded()["failure"] is None
    assert program.ask("lib.f()") == "2"
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
PATIENCE = 40.0

ASK = """\
import sys
import lib
for line in sys.stdin:
    try:
        print("=", repr(eval(line)), flush=True)
    except Exception as error:
        print("=", f"{type(error).__name__}: {error}", flush=True)
"""
"""A main.py that imports lib.py and answers `Program.ask`."""


class Program:
    """A running process. Each kind of wait goes on from where the last of its kind stopped."""

    def __init__(self, command, cwd, env):
        self.process = subprocess.Popen(
            command,
            cwd=cwd,
            env=env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
        )
        self.pid = self.process.pid
        self.stdout, self.stderr, self.events = [], [], []
        self._seen = {}
        self._open_streams = 2
        self._arrived = threading.Condition()
        for stream, lines in (self.process.stdout, self.stdout), (self.process.stderr, self.stderr):
            threading.Thread(target=self._collect, args=(stream, lines), daemon=True).start()

    def _collect(self, stream, lines):
        with stream:
            for line in stream:
                with self._arrived:
                    lines.append(line.rstrip("\n"))
                    if lines is self.stderr and line.startswith("{"):
                        with contextlib.suppress(ValueError):
                            self.events.append(json.loads(line))
                    self._arrived.notify_all()
        with self._arrived:
            self._open_streams -= 1
            self._arrived.notify_all()

    def _next(self, name, matches, wanted):
        items = getattr(self, name)
        deadline = time.monotonic() + PATIENCE
        with self._arrived:
            while True:
                for index in range(self._seen.get(name, 0), len(items)):
                    self._seen[name] = index + 1
                    if matches(items[index]):
                        return items[index]
                left = deadline - time.monotonic()
                assert left > 0 and self._open_streams, f"no {wanted} in {name}\n{self.transcript}"
                self._arrived.wait(left)

    @property
    def transcript(self):
        return "\n".join(["--- stdout", *self.stdout[-60:], "--- stderr", *self.stderr[-60:]])

    def line(self, text=""):
        """The next line of stdout that holds the text."""
        return self._next("stdout", lambda line: text in line, repr(text))

    def error_line(self, text=""):
        """The next line of stderr that holds the text."""
        return self._next("stderr", lambda line: text in line, repr(text))

    def event(self, matches):
        """The next event of the JSON log that satisfies a predicate, or whose JSON holds a text."""
        if isinstance(matches, str):
            return self._next("events", lambda event: matches in json.dumps(event), repr(matches))
        return self._next("events", matches, "such event")

    def reloaded(self):
        """The next reload, whether it landed or not."""
        return self._next("events", lambda event: "changes" in event, "reload")

    def send(self, line=""):
        self.process.stdin.write(line + "\n")
        self.process.stdin.flush()

    def ask(self, expression):
        """The repr of an expression, from a program that runs `ASK`."""
        self.send(expression)
        return self._next("stdout", lambda line: line.startswith("= "), "answer")[2:]

    def interrupt(self):
        """Press Ctrl-C."""
        os.killpg(self.pid, signal.SIGINT)

    def finish(self):
        """Close stdin, wait for the end and for all output, and return the exit status."""
        with contextlib.suppress(OSError):
            self.process.stdin.close()
        with self._arrived:
            ended = self._arrived.wait_for(lambda: not self._open_streams, PATIENCE)
        assert ended, f"still running\n{self.transcript}"
        return self.process.wait(PATIENCE)

    def kill(self):
        with contextlib.suppress(OSError):
            if hasattr(os, "killpg"):
                os.killpg(self.pid, signal.SIGKILL)
            self.process.kill()
        with contextlib.suppress(OSError):
            self.process.stdin.close()
        self.process.wait()


class Project:
    """A folder of sources, and the processes started in it."""

    def __init__(self, root, env=None):
        root.mkdir(parents=True, exist_ok=True)
        self.root = root.resolve()
        self.env = os.environ | {"PYTHONPATH": str(CHECKOUT), "PYTHONUNBUFFERED": "1"} | (env or {})
        self._programs = []

    def write(self, files):
        """Write files from a mapping of relative path to bytes, or to text, which is dedented."""
        for name, content in files.items():
            path = self.root / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, str):
                content = textwrap.dedent(content).lstrip("\n").encode()
            path.write_bytes(content)

    def edit(self, name, old, new):
        """Replace the first occurrence of a text, and save."""
        path = self.root / name
        content = path.read_bytes()
        assert old.encode() in content, f"no {old!r} in {name}"
        path.write_bytes(content.replace(old.encode(), new.encode(), 1))

    def python(self, *args, env=None, cwd="."):
        """Start `python ARGS`. A variable given as None is taken out of the environment."""
        merged = {key: text for key, text in (self.env | (env or {})).items() if text is not None}
        program = Program([sys.executable, *map(str, args)], self.root / cwd, merged)
        self._programs.append(program)
        return program

    def rewire(self, *args, **options):
        """Start `python -m rewire ARGS`."""
        return self.python("-m", "rewire", *args, **options)

    def start(self, *args, **options):
        """Start `python -m rewire run --log-format json ARGS`."""
        return self.rewire("run", "--log-format", "json", *args, **options)

    def close(self):
        for program in self._programs:
            program.kill()


def until(condition):
    """Poll for something that sends no event, such as a port that opens, and return its value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return value
