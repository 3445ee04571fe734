import json
import queue
import subprocess
import sys
import threading

import pytest
from harness import PATIENCE

WORK = """
    def fee(n):
        return n + 1
    def bill(n):
        total = fee(n)
        for _ in range(1):
            total += fee(0)
        return total
"""


class Editor:
    """Speaks the debug adapter protocol to debugpy, with the `launch.json` of the docs."""

    def __init__(self, project):
        self._project, self._messages, self._count = project, queue.Queue(), 0
        env = {name: text for name, text in project.env.items() if text is not None}
        self.adapter = subprocess.Popen(
            [sys.executable, "-m", "debugpy.adapter"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=env,
        )
        self._backlog = []
        self.reader = threading.Thread(target=self._read, daemon=True)
        self.reader.start()

    def _read(self):
        with self.adapter.stdout as stream:
            while head := stream.readline():
                stream.readline()
                self._messages.put(json.loads(stream.read(int(head.split(b":")[1]))))

    def send(self, command, **arguments):
        self._count += 1
        request = {"seq": self._count, "type": "request", "command": command}
        body = json.dumps(request | {"arguments": arguments}).encode()
        self.adapter.stdin.write(b"Content-Length: %d\r\n\r\n%s" % (len(body), body))
        self.adapter.stdin.flush()

    def wait(self, matches):
        while not (found := next(filter(matches, self._backlog), None)):
            self._backlog.append(self._messages.get(timeout=PATIENCE))
        self._backlog.remove(found)
        return found.get("body")

    def ask(self, command, **arguments):
        self.send(command, **arguments)
        return self.wait(lambda message: message.get("request_seq") == self._count)

    def event(self, name, text=""):
        return self.wait(lambda each: each.get("event") == name and text in json.dumps(each))

    def break_at(self, *lines):
        source = {"path": str(self._project.root / "work.py")}
        self.ask("setBreakpoints", source=source, breakpoints=[{"line": n} for n in lines])

    def launch(self, *lines):
        self.ask("initialize", adapterID="test", pathFormat="path", linesStartAt1=True)
        options = {"cwd": str(self._project.root), "console": "internalConsole"}
        self.send("launch", module="rewire", args=["run", "main.py"], **options)
        self.event("initialized")
        self.break_at(*lines)
        self.ask("configurationDone")

    def stop(self):
        """Wait for a stop, and return its function and line."""
        self.thread = self.event("stopped")["threadId"]
        top = self.ask("stackTrace", threadId=self.thread)["stackFrames"][0]
        return top["name"], top["line"]

    def go(self, command="continue"):
        self.ask(command, threadId=self.thread)


@pytest.fixture
def editor(project):
    pytest.importorskip("debugpy")
    main = "import work\nprint('first', work.bill(1))\nprint('second', work.bill(1))"
    project.write({"main.py": main, "work.py": WORK})
    editor = Editor(project)
    yield editor
    editor.ask("disconnect", terminateDebuggee=True)
    editor.adapter.stdin.close()
    editor.adapter.wait(PATIENCE)
    editor.reader.join(PATIENCE)


def test_saves_land_at_a_breakpoint_and_breakpoints_hold_in_the_new_code(project, editor):
    editor.launch(4)
    assert editor.stop() == ("bill", 4)
    project.edit("work.py", "n + 1", "n + 10")
    editor.event("output", "reloaded work.py")
    project.edit("work.py", "    return n + 10", "    n *= 2\n    return n + 10")
    editor.event("output", "reloaded work.py")
    editor.break_at(3)
    editor.go()
    assert editor.stop() == ("fee", 3)
    editor.break_at(8)
    editor.go()
    assert editor.stop() == ("bill", 8)
    editor.go()
    editor.event("output", "22")


def test_breakpoint_holds_in_the_edited_function_that_is_stopped(project, editor):
    editor.launch(4, 7)
    assert editor.stop() == ("bill", 4)
    project.edit("work.py", "fee(0)", "fee(500)")
    editor.event("output", "reloaded work.py")
    editor.go()
    assert editor.stop() == ("bill", 7)
    editor.go()
    editor.event("output", "503")
    assert editor.stop() == ("bill", 4)
    editor.go("next")
    assert editor.stop() == ("bill", 5)


def test_stepping_goes_on_line_by_line_in_the_edited_function(project, editor):
    editor.launch(4)
    assert editor.stop() == ("bill", 4)
    project.edit("work.py", "fee(0)", "fee(500)")
    editor.event("output", "reloaded work.py")
    for line in 5, 6, 5, 7:
        editor.go("next")
        assert editor.stop() == ("bill", line)
    editor.go("next")
    assert editor.stop()[0] == "<module>"
    editor.go()
    editor.event("output", "503")
