"""Values that old code built follow an edit, unless they are state."""

import gc
import threading
import typing

import pytest


def codes(outcome):
    return [note.code for note in outcome.notes]


def test_table_is_updated_in_place_in_every_module(live):
    live.write({"lib.py": "def weights(): return {'a': 1, 'b': 2}\nWEIGHTS = weights()\n"})
    rank = live.load("from lib import WEIGHTS\nORDER = sorted(WEIGHTS, key=WEIGHTS.get)", "rank")
    held, order = rank.WEIGHTS, rank.ORDER
    assert not live.edit("'a': 1", "'a': 5").notes
    assert (held, order) == ({"a": 5, "b": 2}, ["b", "a"])
    assert not live.edit("'a': 5", "'c': 0").notes
    assert (list(held.items()), order) == ([("c", 0), ("b", 2)], ["c", "b"])


def test_constant_that_a_function_of_another_module_reads(live):
    live.write({"lib.py": "SIZE = 2\n", "make.py": "import lib\ndef row(): return [0] * lib.SIZE"})
    board = live.load("from make import row\nBOARD = [row(), row()]", "board")
    assert not live.edit("2", "3").notes
    assert board.BOARD == [[0, 0, 0], [0, 0, 0]]


def test_result_that_is_the_same_gets_no_note(live):
    lib = live.load("def make(): return [1 + 1]\nMADE = make()")
    outcome = live.edit("1 + 1", "2 * 1 + 0 * len('')")
    assert ([change.name for change in outcome.changes], outcome.notes) == (["make"], ())
    assert lib.MADE == [2]


def test_parts_that_the_program_changed_stay_while_others_follow(live):
    lib = live.load("def board(): return {'a': None}\nBOARD = board()")
    lib.BOARD["a"] = "king"
    assert not live.edit("{'a': None}", "{'a': None, 'b': None}").notes
    assert lib.BOARD == {"a": "king", "b": None}


def test_object_stays_whole_if_the_edit_and_the_program_changed_one_part(live):
    lib = live.load("""
        WIDTH = 2
        class Game:
            def __init__(self, width):
                self.width, self.cells = width, [0] * width
        game = Game(WIDTH)
    """)
    lib.game.cells[0] = 1
    assert codes(live.edit("WIDTH = 2", "WIDTH = 3")) == ["changed-by-program"]
    assert vars(lib.game) == {"width": 2, "cells": [1, 0]}


def test_part_that_differs_in_every_run_is_no_conflict(live):
    lib = live.load("""
        import time
        def make(): return {"size": 1, "made": time.perf_counter_ns()}
        MADE = make()
    """)
    made = lib.MADE["made"]
    assert not live.edit('"size": 1', '"size": 2').notes
    assert {"size": 2, "made": made} == lib.MADE


@pytest.mark.parametrize(
    "effect",
    [
        "open(PATH, 'a').close()",
        "pathlib.Path(PATH).write_text('x')",
        "os.mkdir(PATH)",
        "print('loading')",
        "threading.Thread(target=int).start()",
        "random.random()",
        "CALLS.append(1)",
        "for _ in 'ab':\n                try: print('loading')\n                except: pass",
    ],
)
def test_work_with_an_effect_is_named_and_not_repeated(live, capsys, effect):
    path = live.root / "made"
    lib = live.load(f"""
        import os, pathlib, random, threading
        PATH, CALLS = {str(path)!r}, []
        def load():
            {effect}
            return [1]
        model = load()
    """)
    path.rmdir() if path.is_dir() else path.unlink(missing_ok=True)
    calls, random_state = list(lib.CALLS), lib.random.getstate()
    capsys.readouterr()
    assert codes(live.edit("[1]", "[2]")) == ["stale-result"]
    assert (lib.model, lib.CALLS, lib.random.getstate()) == ([1], calls, random_state)
    assert not path.exists()
    assert "loading" not in capsys.readouterr().out


def test_file_that_is_only_read_is_read_again(live):
    live.write({"words.txt": "a b"})
    lib = live.load(f"""
        def words():
            with open({str(live.root / "words.txt")!r}) as file:
                return file.read().split()
        WORDS = words()
    """)
    assert not live.edit("read()", "read().upper()").notes
    assert lib.WORDS == ["A", "B"]


def test_rejected_batch_leaves_a_merged_value_as_it_was(live):
    lib = live.load("def make(): return {'a': [1]}\nMADE = make()\n# end")
    inner = lib.MADE["a"]
    live.replace("[1]", "[2]")
    live.edit("# end", "tpyo", lands=False)
    assert lib.MADE == {"a": [1]}
    live.edit("tpyo", "")
    assert lib.MADE["a"] is inner and inner == [2]


def test_trial_keeps_what_another_thread_stores_meanwhile(live):
    lib = live.load("""
        class State: pass
        state = State()
        state.frame = 0
        def make():
            made = State()
            made.size = 1 + state.frame * 0
            with GATE[0]:
                return made
        GATE = [__import__("threading").Lock()]
        MADE = make()
    """)
    stop, counted = threading.Event(), []

    def play():
        while not stop.is_set():
            lib.state.frame += 1
            counted.append(1)

    thread = threading.Thread(target=play)
    thread.start()
    try:
        for size in range(1, 4):
            live.edit(f"size = {size}", f"size = {size + 1}")
    finally:
        stop.set()
        thread.join()
    assert (lib.MADE.size, lib.state.frame) == (4, len(counted))


PARSER = """
    import argparse
    parser = argparse.ArgumentParser()
    parser.add_argument("--size", type=int, default=1)
    commands = parser.add_subparsers(dest="command")
    serve = commands.add_parser("serve")
    serve.add_argument("--port", default=80)
    args = parser.parse_args(["serve"])
"""


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("default=1", "default=2", {"size": 2, "port": 80}),
        ("default=80", "default=81", {"size": 1, "port": 81}),
        ('"--size"', '"--width"', {"width": 1, "port": 80}),
        ('serve.add_argument("--port", default=80)', "serve.set_defaults()", {"size": 1}),
        ("args =", 'serve.add_argument("-v")\nargs =', {"size": 1, "port": 80, "v": None}),
    ],
)
def test_statements_that_fill_an_object_replace_their_old_forms(live, old, new, expected):
    lib = live.load(PARSER)
    parser, args = lib.parser, lib.args
    assert not live.edit(old, new).notes
    assert vars(parser.parse_args(["serve"])) == vars(args) == {"command": "serve", **expected}


@pytest.mark.parametrize("decorator", ["functools.cache", "functools.lru_cache(8)"])
def test_cache_of_a_caller_in_another_module_is_emptied(live, decorator):
    live.write({"lib.py": "RATE = 1\ndef rate(): return RATE\n"})
    shop = live.load(
        f"import functools, lib\n@{decorator}\ndef price(n): return n * lib.rate()", "shop"
    )
    assert shop.price(3) == 3
    assert not live.edit("return RATE", "return RATE + 1").notes
    assert shop.price(3) == 6
    assert not live.edit("RATE = 1", "RATE = 2").notes
    assert shop.price(3) == 9


@pytest.mark.parametrize("decorator", ["functools.cache", "functools.lru_cache(8)"])
def test_cache_of_objects_is_kept_and_named(live, decorator):
    lib = live.load(f"""
        import functools
        class Model: pass
        def path(): return "a"
        @{decorator}
        def model(): return path() and Model()
    """)
    model = lib.model()
    assert codes(live.edit('"a"', '"b"')) == ["stale-cache"]
    assert lib.model() is model


def test_cached_property_is_named_only_if_an_instance_has_used_it(live):
    lib = live.load("""
        import functools
        class Page:
            @functools.cached_property
            def title(self): return "a"
    """)
    page = lib.Page()
    assert not live.edit('"a"', '"b"').notes
    assert page.title == "b"
    assert codes(live.edit('"b"', '"c"')) == ["stale-cache"]


@pytest.mark.parametrize(
    ("store", "expected"),
    [("seen[n] = f(n)", ["stale-cache"]), ("seen[n] = seen.get(n, 0) + 1", [])],
)
def test_table_of_a_decorator_is_named_unless_it_only_counts(live, store, expected):
    lib = live.load(f"""
        def decorate(f):
            seen = {{}}
            def wrapper(n):
                {store}
                return seen[n]
            return wrapper
        @decorate
        def price(n): return n * 2
    """)
    lib.price(1)
    assert codes(live.edit("n * 2", "n * 3")) == expected


def test_value_that_was_read_from_a_signature_or_docstring(live):
    lib = live.load("""
        import inspect
        def split(text, on=","): "Split."
        def describe(name): return [str(inspect.signature(globals()[name]))]
        HELP = describe("split")
        DOCS = list(map(inspect.getdoc, [split]))
    """)
    live.replace('describe("split")', 'describe("split") + []')
    assert not live.edit('on=","): "Split."', 'on=";"): "Cut."').notes
    assert (lib.HELP, lib.DOCS) == (["(text, on=';')"], ["Cut."])


def test_hint_of_a_followed_value_follows_too(live):
    lib = live.load("def make(): return [1]\nITEMS: list = make()")
    live.replace("[1]", "[2]")
    live.edit(": list", ": object")
    assert (lib.ITEMS, lib.__annotations__) == ([2], {"ITEMS": object})


def test_class_follows_the_function_that_makes_its_base(live):
    lib = live.load("""
        class Small: size = 1
        class Large: size = 2
        def choose(): return Small
        class Box(choose()): pass
    """)
    box = lib.Box()
    assert not live.edit("return Small", "return Large").notes
    assert box.size == 2


@pytest.mark.parametrize(
    "keys",
    [
        "list(enum.IntEnum('Kind', 'A B C'))",
        "list(map(type('Name', (str,), {}), 'abc'))",
        "[array.array('b', [n]).tobytes().hex().encode for n in range(3)]",
        "[Deep(((((n,),),),)) for n in 'abc']",
    ],
)
@pytest.mark.parametrize("table", ["{key: size() for key in KEYS}", "set(KEYS[: 2 + size()])"])
def test_keys_that_look_alike_are_all_kept(live, keys, table):
    lib = live.load(f"""
        import array, dataclasses, enum
        Deep = dataclasses.make_dataclass("Deep", ["inner"], frozen=True)
        KEYS = {keys}
        def size(): return 0
        TABLE = {table}
    """)
    assert not live.edit("return 0", "return 1").notes
    assert lib.TABLE in (dict.fromkeys(lib.KEYS, 1), set(lib.KEYS))


def test_generator_that_a_trial_leaves_under_way_has_no_later_effect(live):
    lib = live.load("""
        LOG = []
        def steps():
            try:
                yield 1
            finally:
                LOG.append("closed")
        def started():
            generator = steps()
            return [next(generator), generator]
        HELD = started()
    """)
    assert codes(live.edit("yield 1", "yield 2"))[-1] == "stale-result"
    gc.collect()
    assert (lib.HELD[0], lib.LOG) == (1, [])


def test_parts_that_an_edited_object_hands_out_are_made_and_filled_again(live):
    lib = live.load("""
        class Spec:
            def __init__(self, title): self.title, self.parts = title, []
            def add(self, title):
                self.parts.append(Spec(title))
                return self.parts[-1]
        options = Spec("old")
        network = options.add("network")
        network.add("proxy")
    """)
    assert not live.edit('"old"', '"new"').notes
    assert (lib.options.title, lib.options.parts) == ("new", [lib.network])
    assert [part.title for part in lib.network.parts] == ["proxy"]


def test_statement_with_two_causes_is_named_once(live):
    live.load("SIZE = 1\ndef show(size): print(size, end='')\nshow(SIZE)")
    live.replace("= 1", "= 2")
    assert codes(live.edit("print(size", "print(-size")) == ["stale-value"]


COMMANDS = """
    import argparse
    COMMANDS = {"run": "Run it"}
    def add_commands(parser, commands):
        actions = parser.add_subparsers(dest="command")
        for name, text in commands.items():
            actions.add_parser(name, help=text)
    parser = argparse.ArgumentParser(prog="tool")
    parser.add_argument("--debug", action="store_true")
    add_commands(parser, COMMANDS)
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"Run it"}', '"Run it", "stop": "Stop it"}'),
        ("help=text", "help=text.upper()"),
        ('prog="tool"', 'prog="other"'),
        ('"--debug"', '"--trace"'),
        ("parser, COMMANDS)", "parser, {'only': 'One'})"),
        ("add_commands(parser, COMMANDS)", ""),
        ("add_commands(parser, COMMANDS)", "more = {'a': 'b'}\nadd_commands(parser, more)"),
    ],
)
def test_object_that_a_function_sets_up_follows(live, old, new):
    lib = live.load(COMMANDS)
    held = lib.parser
    assert not live.edit(old, new).notes
    fresh = {}
    exec((live.root / "lib.py").read_text(), fresh)
    assert held.format_help() == fresh["parser"].format_help()
    assert lib.parser is held


def test_table_that_a_function_fills_follows_and_keeps_what_the_program_added(live):
    lib = live.load("""
        def add_defaults(table): table.update(a=1)
        TABLE = {}
        add_defaults(TABLE)
    """)
    lib.TABLE["own"] = 5
    assert not live.edit("a=1", "b=2").notes
    assert lib.TABLE == {"own": 5, "b": 2}


def test_set_up_call_with_an_effect_is_named_and_not_repeated(live, capsys):
    lib = live.load("""
        def fill(table):
            print("filling")
            table["a"] = 1
        TABLE = {}
        fill(TABLE)
    """)
    assert codes(live.edit("= 1", "= 2")) == ["stale-result"]
    assert (lib.TABLE, capsys.readouterr().out) == ({"a": 1}, "filling\n")


def test_value_taken_from_a_half_filled_table_follows(live):
    lib = live.load("""
        def price(): return 1
        TABLE = {}
        TABLE["a"] = price()
        EARLY = sum(TABLE.values())
        TABLE["b"] = 10
    """)
    assert not live.edit("return 1", "return 2").notes
    assert (lib.TABLE, lib.EARLY) == ({"a": 2, "b": 10}, 2)


@pytest.mark.parametrize("rebinding", ["NAMES |= EXTRA.keys()", "NAMES = NAMES | set(EXTRA)"])
def test_name_that_is_bound_in_steps_follows(live, rebinding):
    lib = live.load(f"EXTRA = dict(b=1)\nNAMES = set('a')\n{rebinding}")
    held = lib.NAMES
    assert not live.edit("b=1", "c=1").notes
    assert held == lib.NAMES == {"a", "c"}


@pytest.mark.parametrize("star", ["", "*, "])
def test_default_that_edited_code_has_computed_follows(live, star):
    lib = live.load(f"""
        def width(): return 1
        def table(): return {{"width": width()}}
        def show({star}size=width(), options=table(), seen=[]):
            seen.append(size)
            return options, seen
    """)
    lib.show()
    assert not live.edit("return 1", "return 2").notes
    assert lib.show() == ({"width": 2}, [1, 2])


def test_closure_that_a_decorator_made_is_replaced_without_a_note(live):
    lib = live.load("""
        def scaled(function):
            def scale(value): return value
            def call(): return scale(function())
            return call
        @scaled
        def one(): return 1
    """)
    old, new = "def scale(value): return value", "by = 3\n    def scale(value): return value * by"
    assert not live.edit(old, new).notes
    assert lib.one() == 3


def test_new_class_attribute_stands_in_its_place_for_the_hooks_of_subclasses(live):
    lib = live.load("""
        class Base:
            a = 1
            c = 3
            def __init_subclass__(cls):
                cls.order = [name for name in vars(Base) if len(name) == 1]
        class Child(Base): pass
    """)
    live.edit("    c = 3", "    b = 2\n    c = 3")
    assert lib.Child.order == ["a", "b", "c"]


def test_submodule_stays_in_its_package_when_its_import_moves(live):
    live.write({"pack/part.py": "", "pack/user.py": "import pack.part"})
    live.write({"pack/__init__.py": "from pack import part, user"})
    pack = __import__("pack")
    live.edit("part, user", "user", "pack/__init__.py")
    assert pack.part.__name__ == "pack.part"


def test_deleted_statement_that_filled_a_shared_object_is_named(live):
    live.load("import logging\nlog = logging.getLogger('shared')\nlog.propagate = False\n")
    assert codes(live.edit("log.propagate = False", "")) == ["leftover-effect"]


def test_subscripted_base_follows_a_new_class_getitem(live):
    lib = live.load("""
        import typing
        T = typing.TypeVar("T")
        class Box(typing.Generic[T]):
            size = 1
        class Small(Box[int]): pass
    """)
    hook = "def __class_getitem__(cls, item): return super().__class_getitem__(list[item])"
    assert not live.edit("size = 1", hook).notes
    assert typing.get_args(*lib.Small.__orig_bases__) == (list[int],)


def test_value_with_compiled_parts_is_made_anew_only_if_it_differs(live):
    pytest.importorskip("pydantic").create_model("First")  # which is slow, for its imports
    lib = live.load("""
        import pydantic
        def options(): return pydantic.create_model("Options", size=(int, 1 + 1))
        Options = options()
    """)
    held = lib.Options
    assert not live.edit("1 + 1", "len('ab')").notes
    assert lib.Options is held
    assert not live.edit("'ab'", "'abc'").notes
    assert lib.Options.model_validate({}) == lib.Options(size=3)


def test_what_python_writes_down_about_names_and_fields_follows(live):
    lib = live.load("""
        import typing
        TRIES: int = 3
        class Point(typing.NamedTuple):
            x: int
        def tries(): return TRIES
    """)
    live.replace("TRIES", "ATTEMPTS")
    live.replace("TRIES", "ATTEMPTS")
    live.edit("x: int", "x: int\n    y: int")
    assert (lib.__annotations__, lib.Point.__doc__) == ({"ATTEMPTS": int}, "Point(x, y)")
