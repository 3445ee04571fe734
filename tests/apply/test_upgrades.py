"""What the upgrades of real libraries (tools/upgrade.py) ask of a reload, each in small."""

import builtins
import importlib
import shutil
import sys

import pytest
from harness import ASK


def upgrade(live, old, new, module="pkg"):
    """Import one set of files, and return that module with a function that saves the other."""
    live.write(old)

    def save(**options):
        for name in old.keys() - new.keys():
            (live.root / name).unlink()
        live.write(new)
        return live.reload(**options)

    return importlib.import_module(module), save


def reasons(outcome):
    return "\n".join(f"{note.name}: {note.reason}" for note in outcome.notes)


def test_a_cycle_is_entered_where_a_fresh_start_enters_it(live):
    pkg, save = upgrade(
        live,
        {
            "pkg/__init__.py": "from . import a",
            "pkg/a.py": "from . import b",
            "pkg/b.py": "import pkg.a",
        },
        {
            "pkg/__init__.py": "from . import a",
            "pkg/a.py": "FIRST = 1\nfrom . import b\nTHIRD = b.SECOND + 1",
            "pkg/b.py": "import pkg.a\nfrom .a import FIRST\nSECOND = FIRST + 1",
        },
    )
    save()
    assert pkg.a.THIRD == 3


@pytest.mark.parametrize(
    "taking", ["from .old import Y", "import importlib\nY = importlib.import_module('pkg.old').Y"]
)
def test_a_new_file_imports_new_names_from_a_module_in_a_cycle(live, taking):
    plain = builtins.__import__
    pkg, save = upgrade(
        live,
        {"pkg/__init__.py": "from . import old", "pkg/old.py": "import pkg"},
        {
            "pkg/__init__.py": "from .new import X\nfrom . import old",
            "pkg/old.py": "import pkg\nY = 1",
            "pkg/new.py": f"{taking}\nX = Y + 1",
        },
    )
    save()
    assert pkg.X == 2 and builtins.__import__ is plain


def test_a_cycle_may_be_entered_through_a_module_that_is_not_edited(live):
    same = {"pkg/__init__.py": "from . import z, b", "pkg/c.py": ""}
    pkg, save = upgrade(
        live,
        same | {"pkg/z.py": "import pkg.c", "pkg/b.py": ""},
        same | {"pkg/z.py": "import pkg.c\nX = 1", "pkg/b.py": "from .z import X"},
    )
    save()
    assert pkg.b.X == 1


def test_an_importers_except_does_not_hide_another_modules_error(live):
    guarded = "try:\n    from .a import X\nexcept BaseException:\n    X = 0"
    pkg, save = upgrade(
        live,
        {"pkg/__init__.py": "Y = 0\nfrom . import a", "pkg/a.py": ""},
        {"pkg/__init__.py": f"Y = 1\n{guarded}", "pkg/a.py": "X = 1\n1 / 0"},
    )
    assert "ZeroDivisionError" in save(lands=False).failure.reason
    assert pkg.Y == 0 and not hasattr(pkg.a, "X")


def test_a_star_import_takes_the_names_that_its_module_gains_later_in_the_batch(live):
    pkg, save = upgrade(
        live,
        {"pkg/__init__.py": "from .a import *", "pkg/a.py": "import pkg\nX = 1"},
        {"pkg/__init__.py": "from .a import *\nZ = Y", "pkg/a.py": "import pkg\nY = 2"},
    )
    save()
    assert pkg.Z == 2 and not hasattr(pkg, "X")


def test_a_module_that_runs_again_in_a_cycle_keeps_what_its_first_run_bound(live):
    pkg, save = upgrade(
        live,
        {
            "pkg/__init__.py": "V = 1\nfrom . import user\nV = 2",
            "pkg/core.py": "",
            "pkg/user.py": "from .core import *\nfrom . import V",
        },
        {
            "pkg/__init__.py": "V = 3\nfrom . import user\nV = 4",
            "pkg/core.py": "NEW = 1",
            "pkg/user.py": "from .core import *\nfrom .core import NEW\nfrom . import V",
        },
    )
    save()
    assert pkg.user.NEW == 1


def test_a_module_becomes_a_package_and_a_module_again(live):
    point = "class Point:\n    def where(self): return {}\n"
    pkg, save = upgrade(
        live,
        {"pkg/__init__.py": "from . import geo", "pkg/geo.py": point.format(1)},
        {
            "pkg/__init__.py": "from . import geo",
            "pkg/geo/__init__.py": "from .points import Point\nX = 1",
            "pkg/geo/points.py": point.format(2),
        },
    )
    geo, held = pkg.geo, pkg.geo.Point()
    save()
    assert held.where() == 2 and type(held) is geo.points.Point and sys.modules["pkg.geo"] is geo
    live.edit("X = 1", "X = 2", "pkg/geo/__init__.py")
    assert geo.X == 2
    shutil.rmtree(live.root / "pkg/geo")
    live.save("X = 3", "pkg/geo.py")
    assert geo.X == 3 and geo.__package__ == "pkg" and not hasattr(geo, "__path__")


def test_a_module_stays_a_module_if_its_package_does_not_land(live):
    pkg, save = upgrade(live, {"pkg.py": "X = 1"}, {"pkg/__init__.py": "X = 1 / 0"})
    assert save(lands=False).failure.file.endswith("__init__.py")
    assert pkg.__file__.endswith("pkg.py") and not hasattr(pkg, "__path__")
    live.save("X = 2", "pkg/__init__.py")
    assert pkg.X == 2


def test_a_deleted_module_that_cannot_follow_holds_nothing_back(live):
    old, save = upgrade(
        live,
        {"base.py": "N = 1", "old.py": "from base import N\nSHARE = 1 / N"},
        {"base.py": "N = 0"},
        "old",
    )
    assert "its file is gone" in reasons(save())
    assert sys.modules["base"].N == 0 and old.N == old.SHARE == 1


@pytest.mark.parametrize("old", ["", "def caller(): return sys._getframe(1)"])
def test_a_statement_is_the_caller_of_a_function_that_reads_frames(live, old):
    lib = live.load(f"import sys\n{old}")
    live.save(
        "import sys\ndef caller(): return sys._getframe(1).f_globals['__name__']\nX = caller()"
    )
    assert lib.X == "lib"
    live.edit("['__name__']", "['__name__'] * 2")
    assert eval("caller()", vars(lib)) == lib.X == "liblib"


def test_a_global_that_an_edited_function_computed_once_is_named(live):
    lib = live.load("""
        _table = None
        def table():
            global _table
            if _table is None:
                _table = [1]
            return _table
    """)
    held = lib.table()
    assert not live.edit("return _table", "return _table or 0").notes
    assert "_table: stale" in reasons(live.edit("[1]", "[2]")) and lib.table() is held


def test_an_item_that_is_stored_anew_is_filled_again(live):
    lib = live.load(
        "import os\ninfo = {}\ninfo[os] = dict(a=1)\ninfo[os]['b'] = 2\ninfo[os].update(c=3)"
    )
    live.edit("a=1", "a=0")
    assert lib.info[lib.os] == {"a": 0, "b": 2, "c": 3}


def test_what_a_call_made_of_a_table_is_named_when_the_table_grows(live):
    live.load("""
        WORDS, SIZES = {}, {}
        WORDS["a"] = "x"
        def measure(words=WORDS):
            SIZES.update({key: len(word) for key, word in words.items()})
        measure()
    """)
    assert "measure(): stale" in reasons(live.edit('"x"', '"x"\nWORDS["b"] = "yy"'))


def test_the_docstring_comes_back_when_no_statement_sets_it(live):
    lib = live.load("__doc__ = 'assigned'")
    live.save("'written'")
    assert lib.__doc__ == "written"


def test_a_builtin_shows_again_when_the_name_that_hid_it_goes(live):
    lib = live.load("str = bytes\nKINDS = (int, str)\ndef f(kind=str): return kind")
    live.edit("str = bytes", "NEW = str")
    assert (int, str) == lib.KINDS and lib.f() is lib.NEW is str and "str" not in vars(lib)


def test_what_the_inner_function_of_an_edited_decorator_did_follows(live):
    tagged = """
        def tagged(tag):
            def decorate(function):
                function.tag = tag * {}
                return function
            return decorate
    """
    used = "from tags import tagged\n@tagged('a')\ndef old(): pass\n"
    lib, save = upgrade(
        live,
        {"tags.py": tagged.format(1), "lib.py": used},
        {"tags.py": tagged.format(2), "lib.py": used + "@tagged('a')\ndef new(): pass"},
        "lib",
    )
    assert not save().notes and lib.old.tag == lib.new.tag == "aa"


def test_a_name_that_is_bound_further_down_means_the_outer_one(live):
    source = """
        ANY = {0}
        {1}
        def map(): pass
        class Table:
            ANY = ANY
            def rows(self){2}: pass
            def list(self): pass
    """
    lib = live.load(source.format(1, "", ""))
    live.save(source.format(2, "_map = map", " -> list[int]"))
    assert lib._map is map and lib.Table.ANY == 2
    assert lib.Table.rows.__annotations__ == {"return": list[int]}


@pytest.mark.parametrize(
    ("old", "new", "entering"),
    [("dict()", "{}", "KINDS[cls] = 1"), ("list()", "[]", "KINDS.append(cls)")],
)
def test_a_registry_that_is_made_anew_keeps_the_classes_that_entered_it(live, old, new, entering):
    lib = live.load(f"""
        KINDS = {old}
        class Base:
            def __init_subclass__(cls): {entering}
        class Old(Base): pass
    """)
    live.replace("class Old", "class New(Base): pass\nclass Old")
    live.edit(old, new)
    assert list(lib.KINDS) == [lib.New, lib.Old]


def test_a_registry_that_is_made_anew_keeps_what_other_modules_registered(live):
    lib = live.load("HOOKS = dict()\ndef hook(f): HOOKS[f.__name__] = f")
    live.load("import lib\n@lib.hook\ndef start(): pass", "user")
    live.edit("dict()", "{}")
    assert list(lib.HOOKS) == ["start"]


def test_a_decorator_that_holds_the_old_code_is_named(live):
    lib = live.load("""
        HIDDEN = set()
        def hidden(function):
            HIDDEN.add(function.__code__)
            return function
        @hidden
        def f(): return 1
    """)
    (note,) = live.edit("return 1", "return 2").notes
    assert (note.name, note.code, lib.f()) == ("f", "stale-decorator", 2)


def test_a_package_wins_over_the_module_file_that_was_left_beside_it(live):
    lib = live.load("X = 1")
    live.write({"lib.py": "X = 2", "lib/__init__.py": "X = 3"})
    live.reload()
    assert lib.X == 3 and not live.reload().files


def test_a_statement_that_lists_the_names_sees_the_new_ones_only(live):
    lib = live.load("old = 1\n__all__ = [name for name in dir() if name[0] != '_']")
    live.edit("old = 1", "new = 1")
    assert lib.__all__ == ["new"]


def test_a_loop_that_adopts_the_exported_classes_takes_a_new_one_too(live):
    live.write({"impl.py": "class A: pass\nclass B: pass"})
    lib = live.load("""
        from impl import A
        for value in list(locals().values()):
            if getattr(value, "__module__", "") == "impl":
                value.__module__ = __name__
        del value
    """)
    live.edit("import A", "import A, B")
    assert lib.B.__module__ == "lib" and not hasattr(lib, "value")


def test_text_that_is_formatted_from_the_namespace_follows(live):
    lib = live.load("A = 'x'\nB = '%(A)s!' % locals()\nC = '{B}?'.format(**globals())")
    live.edit("'x'", "'y'")
    assert lib.C == "y!?"


def test_the_cause_of_an_error_shows_only_the_users_frames(live):
    live.load("")
    source = "try:\n    import absent\nexcept ImportError as error:\n    raise OSError from error"
    shown = live.save(source, lands=False).failure.traceback
    assert "import absent" in shown and "_apply" not in shown


def test_a_call_that_clashes_with_its_old_form_says_how_to_go_on(live):
    lib = live.load(
        "import argparse\np = print() or argparse.ArgumentParser()\np.add_argument('-o', default=1)"
    )
    failure = live.edit("=1", "=2", lands=False).failure
    assert failure.kind == "impossible" and "`p`" in failure.advice
    live.edit("Parser()", "Parser('name')")
    assert lib.p.parse_args([]).o == 2


def test_the_watcher_follows_a_module_that_becomes_a_package(project):
    project.write({"main.py": ASK, "lib.py": "X = 1\n"})
    program = project.start("main.py")
    assert program.ask("lib.X") == "1"
    project.write({"lib/__init__.py": "from .part import X\n", "lib/part.py": "X = 2\n"})
    (project.root / "lib.py").unlink()
    assert program.reloaded()["failure"] is None
    project.edit("lib/__init__.py", "import X", "import X as Y")
    assert program.reloaded()["failure"] is None
    assert program.ask("lib.Y") == "2"


def test_an_import_that_never_ran_does_not_order_the_batch(live):
    live.write(
        {
            "hints.py": "if __name__ == 'never':\n    import screen",
            "styles.py": "import hints\n",
            "screen.py": "import styles\n",
        }
    )
    lib = live.load("import styles, screen")
    live.write({"styles.py": "import hints\nSHAPE = 1", "screen.py": "from styles import SHAPE"})
    live.reload()
    assert lib.screen.SHAPE == 1
