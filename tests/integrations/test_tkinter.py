import shutil
import subprocess
from importlib.util import find_spec

import pytest

APP = """
    import tkinter as tk
    class App:
        def __init__(self, root):
            self.label = tk.Label(root, text="old")
            tk.Button(root, text="Go").pack()
            self.tick()
        def tick(self):
            self.label.config(text="first")
            print(self.label["text"], root.title())
            self.label.after(20, self.tick)
    root = tk.Tk()
    root.title("One")
    app = App(root)
    root.mainloop()
"""


@pytest.fixture
def display():
    if not (shutil.which("Xvfb") and find_spec("_tkinter")):
        pytest.skip("it needs Xvfb and tkinter")
    command = ["Xvfb", "-displayfd", "1", "-nolisten", "tcp"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        yield f":{int(server.stdout.readline())}"
        server.terminate()


def test_callbacks_and_statements_follow_and_built_widgets_are_named(project, display):
    project.write({"main.py": APP})
    program = project.start("main.py", env={"DISPLAY": display})
    program.line("first One")
    for old, new, line in ("first", "second", "second One"), ("One", "Two", "second Two"):
        project.edit("main.py", old, new)
        assert program.reloaded()["notes"] == []
        program.line(line)
    project.edit("main.py", '"Go"', '"Stop"')
    (note,) = program.reloaded()["notes"]
    assert (note["name"], note["code"], note["line"]) == ("App", "tkinter-built", 5)
