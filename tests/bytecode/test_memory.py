"""The interpreter's memory is left alone until it is needed, and rewire does without it."""

import pytest

AUDITED = """
    import sys
    def audit(event, arguments):
        if event.startswith("ctypes."): print("used ctypes")
    sys.addaudithook(audit)
    from rewire.__main__ import main
    sys.exit(main())
"""
REFUSED = AUDITED.replace('print("used ctypes")', "raise RuntimeError")
MISSING = AUDITED.replace("sys.addaudithook(audit)", "sys.modules['_ctypes'] = None")
MAIN = """
    import sys
    def run():
        for line in sys.stdin:
            try:
                print("got", int(line))
            except ValueError:
                print("no number")
        return 1 / 0
    print("ready")
    run()
"""


def start(project, launcher, *options):
    project.write({"launch.py": launcher, "main.py": MAIN})
    program = project.python("launch.py", "run", "--log-format", "json", *options, "main.py")
    program.line("ready")
    return program


def test_errors_before_any_edit_touch_nothing(project):
    program = start(project, AUDITED, "--poll")  # inotify is reached through ctypes too
    program.send("x")
    assert program.finish() == 1 and program.stdout == ["ready", "no number"]


@pytest.mark.parametrize("launcher", [REFUSED, MISSING], ids=["refused", "missing"])
def test_without_ctypes_loops_still_switch_and_errors_go_through(project, launcher):
    program = start(project, launcher, "--rescue", "--poll", "0.05")
    program.event("errors cannot be rescued")
    project.edit("main.py", '"got"', '"new"')
    assert program.reloaded()["landed"]
    program.send("1\n2")
    assert program.finish() == 1 and program.stdout[-1] == "new 2"
    assert "ZeroDivisionError: division by zero" in program.stderr
