"""What the upgrades of real libraries (tools/upgrade.py) ask of a reload, each in small."""

import builtins
import gc
import importlib
import shutil
import sys
import weakref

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
    live.edit("['__name__']", "['X'] * 2")
    assert eval("caller()", vars(lib)) == "liblib"


def test_a_remembered_line_is_forgotten_when_its_function_moves(live):
    lib = live.load("""
        import traceback
        _here = None
        def line():
            global _here
            _here = _here or traceback.extract_stack(limit=1)[0]
            return _here.lineno
    """)
    assert lib.line() == 5
    live.edit("def line", "\ndef line")
    assert lib.line() == 6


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


def test_a_subclass_of_namedtuple_becomes_a_typed_one(live):
    lib = live.load("""
        from collections import namedtuple
        class Item(namedtuple("Item", "a b")): pass
    """)
    item = lib.Item(1, 2)
    live.save("from typing import NamedTuple\nclass Item(NamedTuple):\n    a: int\n    b: int = 5")
    assert type(item) is lib.Item and item.b == 2 and lib.Item(0) == (0, 5)


def test_a_builtin_shows_again_when_the_name_that_hid_it_goes(live):
    lib = live.load("str = bytes\nKINDS = (int, str)\ndef f(kind=str): return kind")
    live.edit("str = bytes", "NEW = str")
    assert (int, str) == lib.KINDS and lib.f() is lib.NEW is str and "str" not in vars(lib)


def test_what_the_inner_function_of_an_edited_decorator_did_is_named(live):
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
    assert [note.name for note in save().notes] == ["old"] and lib.new.tag == "aa"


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
    assert list(lib.KINDS) == [lib.Old, lib.New]


def test_a_registry_that_is_made_anew_keeps_what_other_modules_registered(live):
    lib = live.load("HOOKS = dict()\ndef hook(f): HOOKS[f.__name__] = f")
    live.load("import lib\n@lib.hook\ndef start(): pass", "user")
    live.edit("dict()", "{}")
    assert list(lib.HOOKS) == ["start"]


def test_a_class_that_names_its_public_module_is_still_edited_in_place(live):
    pkg, save = upgrade(
        live,
        {
            "pkg/__init__.py": (public := "from ._a import Error\nError.__module__ = __name__"),
            "pkg/_a.py": "class Error(Exception): code = 1",
        },
        {"pkg/__init__.py": public, "pkg/_a.py": "class Error(Exception): code = 2"},
    )
    error = pkg.Error
    save()
    assert pkg.Error is error and error.code == 2


@pytest.mark.parametrize("slots", ["", "__slots__ = {}"])
def test_instances_of_a_class_that_moves_get_its_new_attributes(live, slots):
    source = "class A:\n    {}\n    def __init__(self):\n        self.x = 1\n        {}"
    old = source.format(slots.format("'x',"), "")
    new = source.format(slots.format("'x', 'y'"), "self.y = self.x + 1")
    lib, save = upgrade(live, {"lib.py": old}, {"lib.py": "from b import A", "b.py": new}, "lib")
    held = lib.A()
    save()
    assert type(held) is lib.A and held.y == lib.A().y == 2


@pytest.mark.parametrize(
    ("old", "moved"),
    [
        ("class A: pass", "class A(dict): pass"),
        ("class A: __slots__ = ('x',)", "class A: __slots__ = ('x', 'y')\nDEFAULT = A()"),
    ],
)
def test_a_moved_class_that_its_instances_do_not_fit_leaves_them_behind(live, old, moved):
    new = {"lib.py": "from b import A", "b.py": moved}
    lib, save = upgrade(live, {"lib.py": old}, new, "lib")
    held = lib.A()
    assert "A: it is deleted" in reasons(save())
    assert lib.A.__module__ == "b" and not isinstance(held, lib.A)


def test_a_hook_that_comes_with_a_metaclass_hears_of_the_subclasses(live):
    lib = live.load("class Meta(type): pass\nclass Base: pass\nclass Sub(Base): pass")
    live.edit("Base: pass", "Base(metaclass=Meta):\n    def __init_subclass__(cls): cls.seen = 1")
    assert lib.Sub.seen == 1


def test_caches_drop_the_instances_that_cannot_get_a_new_attribute(live):
    lib = live.load("""
        import functools
        class Lexer:
            def __init__(self, options): self.a = options[0]
        _cache, sessions = {}, {}
        def by_hand(options):
            sessions[options] = _cache[options] = _cache.get(options) or Lexer(options)
            return _cache[options]
        @functools.cache
        def memoised(options): return Lexer(options)
    """)
    held, _ = lib.by_hand("xy"), lib.memoised("xy")
    outcome = live.edit("self.a = options[0]", "self.b = options[1]")
    assert {"_cache", "memoised"} < {change.name for change in outcome.changes}
    assert lib.sessions == {"xy": held} and lib.by_hand("xy").b == lib.memoised("xy").b == "y"


def test_a_new_hook_sees_the_new_body_of_a_subclass(live):
    lib = live.load("class Base:\n    pass\nclass Sub(Base):\n    x = 1")
    live.replace("x = 1", "x = 2")
    live.edit("pass", "def __init_subclass__(cls): cls.seen = [*getattr(cls, 'seen', ()), cls.x]")
    assert lib.Sub.seen == [2]


def test_a_class_is_as_its_body_says_once_nothing_patches_it(live):
    body = "class A:\n    kept = 1\n    size = 2\n"
    lib = live.load(body + "del A.kept\nA.size = 3\nA.extra = 4")
    assert not live.save(body).notes
    assert (lib.A.kept, lib.A.size) == (1, 2) and not hasattr(lib.A, "extra")


def test_new_code_stays_in_the_set_that_a_decorator_put_the_old_in(live):
    lib = live.load("""
        HIDDEN = set()
        def hidden(function):
            HIDDEN.add(function.__code__)
            return function
        @hidden
        def f(): return 1
    """)
    live.edit("return 1", "return 2")
    assert lib.f.__code__ in lib.HIDDEN


def test_an_option_that_is_read_with_a_fallback_gets_that_on_old_instances(live):
    lib = live.load("class Options:\n    def __init__(self, meta):\n        pass")
    held = lib.Options(None)
    outcome = live.edit("pass", "self.many = getattr(meta, 'many', False)")
    assert held.many is False and "Options.many: old instances get the default" in reasons(outcome)


def test_a_collection_frees_an_instance_whose_new_slot_is_kept_beside_it(live):
    lib = live.load("class A:\n    __slots__ = ('x',)")
    live.edit("'x',", "'x', 'y'")
    instance = lib.A()
    instance.x, instance.y = set(), 1
    content = weakref.ref(instance.x)
    del instance
    gc.collect()
    assert content() is None


def test_a_package_wins_over_the_module_file_that_was_left_beside_it(live):
    lib = live.load("X = 1")
    live.write({"lib.py": "X = 2", "lib/__init__.py": "X = 3"})
    live.reload()
    assert lib.X == 3 and not live.reload().files


@pytest.mark.parametrize("slot", ["__weakref__", "__dict__"])
def test_a_class_without_instances_gains_a_special_slot(live, slot):
    lib = live.load("class A:\n    __slots__ = ('x',)\nKINDS = [A]")
    live.edit("'x',", f"'x', {slot!r}")
    assert hasattr(lib.KINDS[0](), slot) and lib.KINDS == [lib.A]


def test_a_statement_that_lists_the_names_sees_the_new_ones_only(live):
    lib = live.load("old = 1\n__all__ = [name for name in dir() if name[0] != '_']")
    live.edit("old = 1", "new = 1")
    assert lib.__all__ == ["new"]


def test_annotations_follow_a_class_that_is_replaced(live):
    lib = live.load("class B: pass\nclass A: pass\ndef f() -> list[A]: pass")
    live.edit("A:", "A(B):")
    assert lib.f.__annotations__ == {"return": list[lib.A]}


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


def test_instances_of_a_deleted_subclass_do_not_hold_back_a_new_layout(live):
    lib = live.load("class A: pass\nclass Sub(A): pass")
    held = lib.Sub()
    assert "Sub: it is deleted" in reasons(live.save("class A(dict): pass"))
    assert lib.A() == {} and not isinstance(held, dict)


def test_text_that_is_formatted_from_the_namespace_follows(live):
    lib = live.load("A = 'x'\nB = '%(A)s!' % locals()\nC = '{B}?'.format(**globals())")
    live.edit("'x'", "'y'")
    assert lib.C == "y!?"


def test_the_cause_of_an_error_shows_only_the_users_frames(live):
    live.load("")
    source = "try:\n    import absent\nexcept ImportError as error:\n    raise OSError from error"
    shown = live.save(source, lands=False).failure.traceback
    assert "import absent" in shown and "_apply" not in shown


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
