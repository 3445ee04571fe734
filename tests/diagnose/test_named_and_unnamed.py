"""The log names what stays behind, and is silent about an edit that has worked."""

import functools
import logging
import os
import sys
import time

import pytest


def codes(outcome):
    return [note.code for note in outcome.notes]


@pytest.mark.parametrize(
    ("parameters", "expected"),
    [
        ("host, size=1", "still passes `port`"),
        ("port=0, host=''", "passes its `host` as `port`"),
        ("*, port=0", "too many"),
        ("name, port=0, size=1", None),
        ("host, **options", None),
    ],
)
@pytest.mark.parametrize("is_method", [False, True])
def test_partial_is_named_if_it_no_longer_fits(live, parameters, expected, is_method):
    head = "class Client:\n    def connect(self, " if is_method else "def connect("
    lib = live.load(head + "host, port=0): pass")
    held = functools.partial(lib.Client().connect if is_method else lib.connect, "here", port=1)
    notes = live.edit("host, port=0", parameters).notes
    if expected:
        assert [(n.code, expected in n.reason) for n in notes] == [("stale-partial", True)]
    else:
        assert not notes and held() is None


def test_call_that_only_acts_the_first_time(live, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    live.load("import logging\nlogging.basicConfig(level=10)\ndef check(n): pass\ncheck(1)")
    assert codes(live.edit("level=10", "level=20")) == ["no-effect"]
    assert logging.root.level == 10
    assert not live.edit("check(1)", "check(2)").notes


@pytest.mark.parametrize(("score", "expected"), [(0, []), (7, ["missing-attribute"])])
def test_attribute_that_may_be_renamed_is_named_if_it_held_state(live, score, expected):
    player = live.load("class Player:\n    def __init__(self): self.score = 0").Player()
    player.score = score
    assert codes(live.edit("score", "points")) == expected
    assert (player.score, player.points) == (score, 0)


def test_member_that_becomes_an_alias(live):
    lib = live.load("import enum\nclass Size(enum.Enum):\n    S = 1\n    M = 2")
    (note,) = live.edit("M = 2", "M = 1").notes
    assert (note.name, note.code, lib.Size.M) == ("Size.M", "old-instances", lib.Size.S)


def test_line_that_a_function_has_remembered(live):
    lib = live.load("""
        import traceback
        _place = _line = None
        def where():
            global _place, _line
            _place = _place or traceback.extract_stack(limit=1)[0]
            _line = _line or _place.lineno
    """)
    lib.where()
    notes = live.edit("def where", "\n\ndef where").notes
    assert [(n.code, n.name) for n in notes] == [("stale-global", n) for n in ("_place", "_line")]


def test_deleted_file_is_named_once(live):
    live.load("A = 1", "old")
    live.load("B = 1")
    (live.root / "old.py").unlink()
    assert codes(live.edit("1", "2")) == ["deleted-module"]
    assert not live.edit("2", "3").notes and sys.modules["old"].A == 1


def test_overloads_are_no_stale_decorators(live):
    live.load("""
        from typing import overload
        @overload
        def read(key: int) -> int: ...
        @overload
        def read(key: str) -> str: ...
        def read(key): return key
    """)
    assert not live.edit("@overload", "\n@overload").notes


@pytest.mark.parametrize(("is_held", "expected"), [(False, []), (True, ["old-class"])])
def test_deleted_class_is_named_only_if_it_outlives_its_users(live, is_held, expected):
    lib = live.load("""
        class Base: pass
        class Old(Base):
            @classmethod
            def make(cls): return __class__()
        KINDS = (Old,)
        def use(thing: Old): pass
    """)
    _held = [lib.Old] if is_held else []
    assert codes(live.save("class Base: pass\nKINDS = ()\ndef use(thing): pass")) == expected
    assert len(lib.Base.__subclasses__()) == is_held


def test_note_says_why_a_class_could_not_be_made_again(live):
    live.load("""
        class Base:
            def __init_subclass__(cls): print(end="" * cls.size)
        class Box(Base):
            size = 1
    """)
    (note,) = live.edit("size = 1", "size = 2").notes
    assert note.code == "stale-class-hook" and "`print`" in note.reason


def test_subclass_is_named_if_its_hook_has_read_an_edited_mixin(live):
    lib = live.load("""
        class Base:
            def __init_subclass__(cls): cls.area = print(end="") or cls.size**2
        class Mixin:
            size = 2
        class Box(Mixin, Base): pass
    """)
    (note,) = live.edit("size = 2", "size = 3").notes
    assert (note.name, note.code, lib.Box.area) == ("Box", "stale-class-hook", 4)


def test_value_follows_the_attribute_of_a_class_that_it_has_looked_up(live):
    lib = live.load("""
        KINDS = {}
        class Base:
            def __init_subclass__(cls): KINDS[cls.__name__] = cls
        class Box(Base):
            size = 2
        def sizes(): return [cls.size for cls in KINDS.values()]
        SIZES = sizes()
    """)
    assert not live.edit("size = 2", "size = 3").notes
    assert lib.SIZES == [3]


@pytest.mark.parametrize(
    "body",
    [
        "if n not in SEEN: SEEN[n] = n // 2\n    return SEEN[n]",
        "if n in SEEN: return SEEN[n]\n    SEEN[n] = result = n // 2\n    return result",
    ],
)
def test_table_in_which_a_function_keeps_its_results(live, body):
    lib = live.load(f"SEEN = {{}}\ndef half(n):\n    {body}")
    assert not live.edit("// 2", "// 3").notes
    lib.half(12)
    assert codes(live.edit("// 3", "// 4")) == ["stale-cache"]


MACHINE = """
    MOVES = ["go"]
    class Machine:
        def __init__(self, owner, moves): self.moves = list(moves)
        def add(self, move): self.moves.append(move)
    class Ticket:
        def __init__(self):
            self.machine = Machine(self, MOVES)
"""


@pytest.mark.parametrize(
    "edit", [('"go"', '"go", "stop"'), ("MOVES)", "MOVES)\n        self.machine.add('stop')")]
)
@pytest.mark.parametrize("count", [0, 1])
def test_what_a_constructor_has_set_up_is_named_if_there_are_instances(live, edit, count):
    lib = live.load(MACHINE)
    _held = [lib.Ticket() for _ in range(count)]
    assert codes(live.edit(*edit)) == ["old-instances"] * count


def test_part_that_was_built_later_from_an_edited_name(live):
    lib = live.load("""
        class Options:
            def __init__(self, name): self.name, self.table = name, None
        class Model:
            def __init_subclass__(cls, name): cls.options = Options(name)
        class User(Model, name="users"): pass
    """)
    lib.User.options.table = [lib.User.options.name]
    (note,) = live.edit('"users"', '"people"').notes
    assert "`User.options.table`" in note.reason


def test_class_method_under_a_hook_and_a_cache_of_classes_get_no_note(live):
    lib = live.load("""
        import functools
        class Base:
            def __init_subclass__(cls): cls.family = bases(cls)
        def keep(cls): return True
        @functools.cache
        def bases(cls): return [each for each in cls.__mro__ if keep(each)]
        class Box(Base):
            @classmethod
            def make(cls, size: int): "Old."
    """)
    assert not live.edit('size: int): "Old."', 'size: int, *, fill: str = ""): "New."').notes
    assert not live.edit("return True", "return cls is not object").notes
    assert lib.Box.family == [lib.Box, lib.Base]


@pytest.mark.parametrize(("holder", "expected"), [(list, []), (set, ["old-instances"])])
def test_new_hash_is_named_only_if_an_instance_is_a_key(live, holder, expected):
    lib = live.load("import dataclasses\n@dataclasses.dataclass(frozen=True)\nclass P:\n    x: int")
    held = holder([lib.P(1)])
    assert codes(live.edit("x: int", "x: int\n    y: int = 0")) == expected
    assert len(held) == 1


READERS = [
    "WORDS = json.loads((HERE / 'data/words.json').read_text())",
    "PATH = HERE / 'data' / 'words.json'\nwith open(PATH) as file:\n    WORDS = json.load(file)",
    "def load(): return json.loads((HERE / 'data/words.json').read_text())\nWORDS = load()",
]


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(("content", "expected"), [("[2]", ["WORDS"]), ("[ 1 ]", [])])
def test_value_from_a_data_file_that_has_changed_is_named_once(live, reader, content, expected):
    live.write({"data/words.json": "[1]"})
    head = "import json, pathlib\nHERE = pathlib.Path(__file__).parent\n"
    lib = live.load(f"{head}{reader}\ndef f(): return 'a'")
    live.write({"data/words.json": content})
    later = time.time() + 1  # a file system's clock may lag
    os.utime(live.root / "data/words.json", (later, later))
    assert [note.name for note in live.edit("'a'", "'b'").notes] == expected
    assert (live.edit("'b'", "'c'").notes, lib.WORDS) == ((), [1])


def test_value_that_only_holds_the_name_of_a_changed_file_is_not_named(live):
    lib = live.load("DATABASE = {'name': 'shop.db'}\ndef f(): return 'a'")
    lib.DATABASE["port"] = 1
    live.write({"shop.db": "rows"})
    later = time.time() + 1
    os.utime(live.root / "shop.db", (later, later))
    assert not live.edit("'a'", "'b'").notes


def test_values_computed_from_a_changed_data_file_are_named_too(live):
    live.write({"pack/VERSION": "1.0", "pack/agent.py": "import pack\nAGENT = 'v' + pack.VERSION"})
    source = "import pkgutil\nVERSION = pkgutil.get_data('pack', 'VERSION').decode()\ndel pkgutil"
    live.write({"pack/__init__.py": source})
    live.load("import pack.agent\ndef f(): return 'a'")
    live.write({"pack/VERSION": "2.0"})
    later = time.time() + 1
    os.utime(live.root / "pack/VERSION", (later, later))
    assert [note.name for note in live.edit("'a'", "'b'").notes] == ["VERSION", "AGENT"]
