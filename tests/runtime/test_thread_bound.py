"""New top-level statements that work only in the thread that imported their module."""

import importlib.util

import pytest

WAITS = "import sys, lib\nprint('ready')\nfor line in sys.stdin: print('=', repr(eval(line)))"
IN_A_LOOP = """
    import asyncio, sys
    async def main():
        import lib
        print("ready")
        await asyncio.to_thread(sys.stdin.read)
    asyncio.run(main())
"""
IN_QT = """
    from PySide6 import QtCore
    import cloudpickle  # its plugin is loaded under the import hook of PySide
    application = QtCore.QCoreApplication([])
    import lib
    print("ready")
    application.exec()
"""


@pytest.mark.parametrize(
    ("added", "question", "answer"),
    [
        ("make()", "lib.db.execute('select * from runs').fetchall()", "[]"),
        ("other = sqlite3.connect(':memory:')", "lib.other.execute('select 1').fetchone()", "(1,)"),
        (
            "signal.signal(signal.SIGUSR1, print)",
            "lib.signal.getsignal(lib.signal.SIGUSR1) is print",
            "True",
        ),
    ],
)
def test_main_thread_runs_it_while_it_waits_for_input(project, added, question, answer):
    lib = """
        import signal, sqlite3
        db = sqlite3.connect(":memory:")
        def make(): db.execute("create table old(x)")
        # here
    """
    project.write({"main.py": WAITS, "lib.py": lib})
    program = project.start("main.py")
    program.line("ready")
    text = (project.root / "lib.py").read_text()
    project.write({"lib.py": text.replace("old", "runs").replace("# here", added)})
    assert program.reloaded()["landed"] and program.ask(question) == answer


def test_error_there_rejects_the_batch_and_spares_the_program(project):
    project.write(
        {"main.py": WAITS, "lib.py": "import sqlite3\ndb = sqlite3.connect(':memory:')\n#"}
    )
    program = project.start("--rescue", "main.py")
    program.line("ready")
    project.edit("lib.py", "#", "db.execute('create table t(x)')\ndb.execute('nonsense')")
    failure = program.reloaded()["failure"]
    assert "syntax error" in failure["reason"] and "thread_" not in failure["traceback"]
    assert [each["line"] for each in failure["ran"]] == [3]
    assert program.ask("1") == "1"


def test_running_event_loop_gets_a_new_task(project):
    project.write(
        {"main.py": IN_A_LOOP, "lib.py": "import asyncio\nasync def job(): print('job')\n#"}
    )
    program = project.start("main.py")
    program.line("ready")
    project.edit("lib.py", "#", "task = asyncio.create_task(job())")
    program.line("job")


def test_qt_timer_is_started_and_dropped_in_the_thread_of_its_event_loop(project):
    if not importlib.util.find_spec("PySide6"):  # importing it would change this process for good
        pytest.skip("PySide6 is not installed")
    lib = "from PySide6 import QtCore\ntimer = QtCore.QTimer(timeout=lambda: print('tick'))\n#"
    project.write({"main.py": IN_QT, "lib.py": lib})
    program = project.start("main.py")
    program.line("ready")
    project.edit("lib.py", "#", "timer.start(10)")
    program.line("tick")
    project.edit("lib.py", "timer.start(10)", "other = QtCore.QTimer()\nother.start(1)\n1 / 0")
    assert program.event("ZeroDivisionError")
    project.write({"lib.py": "from PySide6 import QtCore\n#"})
    assert program.reloaded()["landed"]
    project.edit("lib.py", "#", "QtCore.QCoreApplication.quit()")
    assert program.finish() == 0
    assert not any("another thread" in line for line in program.stderr), program.transcript
