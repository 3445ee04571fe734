import sys
import time

import pytest
from harness import PATIENCE
from live import failing_on_logged_errors


@pytest.fixture
def live(live):
    """A plugin's fault is only logged, so here it is made to fail the test."""
    with failing_on_logged_errors():
        yield live


class Screen:
    """A program on a terminal of its own, and what that terminal shows."""

    def __init__(self, command, project):
        self._pexpect, pyte = pytest.importorskip("pexpect"), pytest.importorskip("pyte")
        env = {name: text for name, text in project.env.items() if text is not None}
        env |= {"TERM": "xterm-256color", "NO_COLOR": "1"}
        self.child = self._pexpect.spawn(
            sys.executable, command, cwd=project.root, env=env, dimensions=(50, 140)
        )
        self.send, self.output = self.child.send, b""
        self._screen = pyte.Screen(140, 50)
        self._stream = pyte.ByteStream(self._screen)

    def read(self, seconds):
        """Take in what comes within some seconds. Return False once the program has ended."""
        try:
            data = self.child.read_nonblocking(1 << 16, seconds)
        except self._pexpect.TIMEOUT:
            return True
        except self._pexpect.EOF:
            return False
        self.output += data
        self._stream.feed(data)
        return True

    def text(self):
        return "\n".join(line.rstrip() for line in self._screen.display)

    def await_text(self, text):
        deadline = time.monotonic() + PATIENCE
        while text not in self.text():
            assert time.monotonic() < deadline and self.read(1), f"no {text!r} in\n{self.text()}"

    def finish(self):
        deadline = time.monotonic() + PATIENCE
        while self.read(1):
            assert time.monotonic() < deadline, f"still running\n{self.text()}"


@pytest.fixture
def terminal(project):
    """Start `rewire run ARGS` on a terminal."""
    screens = []

    def start(*args):
        screens.append(Screen(["-m", "rewire", "run", *args], project))
        return screens[-1]

    yield start
    for screen in screens:
        screen.child.close(force=True)
