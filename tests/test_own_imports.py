"""The program gets its own modules, and rewire gets its own, whoever imports first."""

import shutil
import sysconfig
from pathlib import Path

import pytest
from harness import ASK

HIDDEN = [
    "rich",
    "watchdog",
    "bytecode",
    "pygments",
    "ast",
    "dis",
    "opcode",
    "token",
    "tokenize",
    "inspect",
    "queue",
    "select",
    "logging",
    "json",
    "random",
    "copy",
    "dataclasses",
    "typing",
    "enum",
    "string",
    "textwrap",
    "threading",
    "zlib",
    "ctypes",
    "difflib",
    "struct",
]


@pytest.mark.parametrize("first", ["program", "rewire"])
def test_modules_named_like_ours(project, first):
    project.write(
        {f"app/{name}.py": f"print('ran {name}')\ndef f(): return 1\n" for name in HIDDEN}
    )
    project.write({"app/main.py": ASK, "app/lib.py": "def f(): return 1\n"})
    program = project.rewire("run", "app/main.py", env={"FORCE_COLOR": "1", "NO_COLOR": None})
    use_all = f"{{__import__(name).f() for name in {HIDDEN}}}"
    assert program.ask(use_all if first == "program" else "{1}") == "{1}"
    project.edit("app/lib.py", "1", "2")
    assert "\x1b[" in program.error_line("reloaded")
    ran = [line for line in program.stdout if line.startswith("ran")]
    assert len(ran) == (len(HIDDEN) if first == "program" else 0)
    assert program.ask(use_all) == "{1}"
    project.edit("app/rich.py", "return 1", "return 3")
    program.error_line("rich.py")
    assert program.ask("lib.f(), sys.modules['rich'].f()") == "(2, 3)"
    assert program.finish() == 0
    assert "Traceback" not in program.transcript


def test_watched_copies_of_standard_modules(project):
    copies = ["enum", "functools", "dataclasses", "ast", "types", "contextlib", "collections", "re"]
    stdlib, app = Path(sysconfig.get_path("stdlib")), project.root / "app"
    project.write({"app/main.py": f"import {', '.join(copies)}, inspect\n{ASK}", "app/lib.py": ""})
    for name in copies:
        if (stdlib / name).is_dir():
            shutil.copytree(stdlib / name, app / name, ignore=shutil.ignore_patterns("*.pyc"))
        else:
            shutil.copy(stdlib / f"{name}.py", app)
    program = project.start("app/main.py")
    files = f"all('/app/' in sys.modules[name].__file__.replace(chr(92), '/') for name in {copies})"
    assert program.ask(f"{files}, inspect.ast is ast, re.enum is enum") == "(True, True, True)"
    project.edit("app/contextlib.py", "return self.enter_result", "return 'edited'")
    assert program.reloaded()["landed"]
    assert program.ask("contextlib.nullcontext().__enter__()") == "'edited'"


def test_thread_of_the_program_that_makes_the_first_reload_can_be_joined(project):
    main = """
        import pathlib, threading, rewire
        rewire.watch(automatic=False)
        import lib
        pathlib.Path("lib.py").write_text("class A: n = 2")
        thread = threading.Thread(target=rewire.reload)
        thread.start()
        thread.join()
        print(lib.A.n)
    """
    project.write({"main.py": main, "lib.py": "class A: n = 1"})
    assert project.python("main.py").line() == "2"
