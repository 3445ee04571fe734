import textwrap

from harness import ASK

PRELUDE = """
import pathlib, sys, rewire
def edit(old, new, file="lib.py"):
    path = pathlib.Path(file)
    path.write_text(path.read_text().replace(old, new))
def complaint(call, *args, **keywords):
    try:
        call(*args, **keywords)
    except (TypeError, ValueError, RuntimeError) as error:
        return str(error)
"""


def run(project, main):
    project.write({"main.py": PRELUDE + textwrap.dedent(main), "early.py": "x = 1\n"})
    project.write({"lib.py": "def f(): return 1\n"})
    program = project.python("main.py")
    assert program.finish() == 0, program.transcript
    return program


def test_importing_installs_nothing_and_stopping_removes_it_all(project):
    main = """
        import _thread, time
        before = list(sys.meta_path)
        from rewire import NoSuchMethodError, on_change, on_reload, reload, retry, watch
        assert sys.meta_path == before and _thread._count() == 0
        with watch():
            import lib
            edit("1", "2")
            while lib.f() == 1:
                time.sleep(0.01)
        assert sys.meta_path == before
        while _thread._count():
            time.sleep(0.01)
        edit("2", "3")
        assert lib.f() == 2 and reload(lib).landed and lib.f() == 3
    """
    assert "reloaded lib.py" in run(project, main).transcript


def test_reload_needs_no_watcher_and_no_thread(project):
    main = """
        import _thread
        def refuse(*args):
            raise RuntimeError("can't start new thread")
        _thread.start_new_thread = refuse
        rewire.watch(automatic=False, quiet=True)
        import lib
        for n, targets in enumerate([[lib], ["lib"], ["lib.py"], [pathlib.Path("lib.py")], []], 1):
            edit(str(n), str(n + 1))
            (change,) = rewire.reload(*targets).changes
            assert (change.kind, change.name, lib.f()) == ("changed", "f", n + 1)
        assert not rewire.reload().files
        edit("6", "(")
        assert rewire.reload().failure.kind == "syntax" and lib.f() == 6
        edit("return (", "return 7\\nimport rewire\\nrewire.reload()")
        assert "inside another reload" in rewire.reload().failure.reason
    """
    run(project, main)


def test_what_cannot_be_reloaded_is_named(project):
    main = """
        import early, json, pathlib
        assert "call rewire.watch() first" in complaint(rewire.reload, early)
        assert "unknown setting 'pol'" in complaint(rewire.watch, pol=1)
        pathlib.Path("early.py").write_text("(")
        assert rewire.watch(automatic=False).too_early == ("early",)
        assert "does not compile" in complaint(rewire.reload, early)
        assert "standard library" in complaint(rewire.reload, json)
        assert "no source file" in complaint(rewire.reload, sys)
        assert "neither an imported module nor a file" in complaint(rewire.reload, "absent")
        assert "not int" in complaint(rewire.reload, 1)
    """
    assert "edits will not land in early" in run(project, main).transcript


def test_callbacks_hear_of_reloads_and_resources_and_may_fail(project):
    main = """
        import os, rewire
        rewire.watch()  # harmless under `rewire run`
        rewire.on_reload(lambda reload: 1 / 0)
        rewire.on_reload(lambda reload: print("reloaded", reload.changes[0].name))
        rewire.on_change("conf/*.ini", lambda path: print("changed", os.path.basename(path)))
    """
    project.write({"main.py": textwrap.dedent(main) + ASK, "conf/a.ini": "1\n"})
    project.write({"lib.py": "def f(): return 1\n"})
    program = project.start("main.py")
    program.ask("1")
    project.edit("conf/a.ini", "1", "2")
    program.line("changed a.ini")
    project.edit("lib.py", "1", "2")
    program.line("reloaded f")
    assert "ZeroDivisionError" in program.event("the callback")["text"]
    assert program.reloaded()["landed"]
