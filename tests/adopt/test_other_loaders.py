"""Files that something other than rewire's import hook runs."""

import importlib.machinery
import importlib.util
import runpy
import sys

import pytest
from harness import ASK


def load(name, path, loader=None):
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    module = importlib.util.module_from_spec(spec)
    (loader or spec.loader).exec_module(module)
    return module


@pytest.mark.parametrize("holds_the_loader", [False, True])
def test_a_plugin_that_is_in_no_table_of_modules_follows(live, holds_the_loader):
    live.write({"plugins/one.py": "RATE = 1\ndef f(): return RATE"})
    path = str(live.root / "plugins/one.py")
    loader = importlib.machinery.SourceFileLoader("one", path) if holds_the_loader else None
    function = load("one", path, loader).f
    live.edit("1", "2", "plugins/one.py")
    assert function() == 2


def test_each_save_is_named_where_the_loader_cannot_be_repeated(early):
    class Shouting(importlib.machinery.SourceFileLoader):
        def get_data(self, path):
            return super().get_data(path).replace(b"old", b"OLD")

    early.watch()
    early.write({"lib.py": "def f(): return 'old'"})
    lib = load("lib", path := str(early.root / "lib.py"), Shouting("lib", path))
    for count, edit in enumerate([("old", "new"), ("new", "newer")], 1):
        early.edit(*edit)
        early.reload()
        assert len(early.notices()) == count and "loaded by Shouting" in early.notices()[-1]
    assert lib.f() == "OLD"


def test_a_script_of_runpy_follows_while_it_runs_and_is_named_afterwards(early):
    early.watch()
    early.write({"conf.py": "X = 1", "job.py": "def f(): return 1\nedit()\nRESULT = f()"})
    runpy.run_path(str(early.root / "conf.py"))
    given = {"edit": lambda: early.edit("1", "2", "job.py")}
    assert runpy.run_path(str(early.root / "job.py"), given)["RESULT"] == 2
    early.edit("1", "2", "conf.py")
    assert ["run_path" in text for text in early.notices()] == [True]


def test_stopping_takes_the_listeners_away(early):
    before = sys.path_hooks[:], importlib._bootstrap._init_module_attrs
    early.watch().stop()
    assert (sys.path_hooks, importlib._bootstrap._init_module_attrs) == before


def test_tests_and_fixtures_follow_and_keep_their_explanations(project):
    conftest = "import pytest\n@pytest.fixture\ndef two(): return 2\n"
    lib = "import pytest\ndef run(): return int(pytest.main(['-q', '-s', '--tb=short']))"
    tests = "def test_sum(two):\n    assert 1 + 1 == two\n"
    project.write({"main.py": ASK, "lib.py": lib, "conftest.py": conftest, "test_it.py": tests})
    program = project.start("main.py", env={"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"})
    assert program.ask("lib.run()") == "0"
    project.edit("conftest.py", "2", "3")
    assert program.reloaded()["landed"]
    project.edit("test_it.py", "two\n", "two - 1\ndef test_new(two):\n    assert [two] == [4]\n")
    assert program.reloaded()["landed"]
    program.send("lib.run()")
    program.line("assert [3] == [4]")
    program.line("1 failed, 1 passed")


@pytest.mark.parametrize(
    ("hook", "error", "beyond_the_loader"),
    [
        ("typeguard.install_import_hook('lib')", "TypeCheckError", None),
        ("beartype.claw.beartype_package('lib')", "Beartype", "def g(n: int): pass\ndef f"),
    ],
)
def test_a_type_checkers_hook_checks_the_new_code(project, hook, error, beyond_the_loader):
    library = hook.rpartition(".")[0]
    lib = "RATE = 1\ndef f(n: int) -> int: return n * RATE\n"
    project.write({"main.py": f"import {library}\n{hook}\n{ASK}", "lib.py": lib})
    program = project.start("main.py")
    assert program.ask("lib.f(1)") == "1"
    project.write({"lib.py": lib.replace("1", "2").replace("n *", "n +")})
    assert program.reloaded()["landed"] and program.ask("lib.f(1)") == "3"
    project.edit("lib.py", "n + RATE", "str(n)")
    assert program.reloaded()["landed"] and error in program.ask("lib.f(1)")
    if beyond_the_loader:
        project.edit("lib.py", "def f", beyond_the_loader)
        failure = program.reloaded()["failure"]
        assert failure["kind"] == "impossible" and "loader of `lib`" in failure["reason"]


def test_own_code_outside_the_watched_folders_is_named_once(project):
    files = {"../src/shop/__init__.py": "", "../src/shop/cart.py": "", "../src/tax.py": ""}
    files |= {"../vendor/dep.py": "", "../vendor/dep-1.dist-info/RECORD": ""}
    main = "import sys\nsys.path += ['../src', '../vendor']\nimport shop.cart, tax, dep, json"
    project.write({"main.py": main, **files})
    program = project.start("main.py")
    assert program.finish() == 0
    (event,) = program.events
    assert "`shop`" in event["text"] and "`--watch ../src`" in event["text"].replace("\\", "/")
    program = project.start("--watch", "../src", "main.py")
    assert program.finish() == 0 and not program.events
