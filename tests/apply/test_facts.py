"""A reload goes by what is known: the record, the whole heap, and syntax of any depth."""

import gc
import re
import sys

import pytest
from harness import CHECKOUT

import rewire
from rewire._model.notes import Code


@pytest.mark.parametrize("header", ["", "class K:\n"])
def test_the_block_that_ran_is_edited_though_its_test_has_changed(live, header):
    body = "if flags.pop():\n    LOG.append('a')\nelse:\n    LOG.append('b')"
    body = "".join(f"{'    ' * bool(header)}{line}\n" for line in body.splitlines())
    lib = live.load(f"flags, LOG = [0, 1], []\n{header}{body}")
    live.replace("'b'", "'B'")
    live.edit("'a'", "'A'")
    assert lib.LOG[-1] == "A" and "B" not in lib.LOG and lib.flags == [0]


def test_what_ran_before_the_error_in_a_try_keeps_its_state(live):
    lib = live.load("try:\n    DATA = []\n    import absent\nexcept ImportError:\n    A = 1")
    lib.DATA.append(1)
    live.edit("A = 1", "A = 2")
    assert (lib.DATA, lib.A) == ([1], 2)
    live.edit("import absent", "import os")
    assert lib.DATA == [1] and not hasattr(lib, "A")


def test_a_block_of_which_there_is_no_record_is_named(live):
    lib = live.load("""
        FAST = True
        def make():
            class K:
                if FAST:
                    X = 1
                else:
                    X = 0
            return K
    """)
    made = lib.make()
    (note,) = live.edit("X = 1", "X = 2").notes
    assert (made.X, note.code) == (2, "unknown-block")


@pytest.fixture
def freeze():
    yield gc.freeze
    gc.unfreeze()


def test_a_frozen_closure_gets_its_new_signature_and_stays_frozen(live, freeze):
    lib = live.load("def make():\n    return lambda a=1: a")
    held = [lib.make()]
    freeze()
    live.edit("a=1", "a=2")
    assert held[0]() == 2 and not any(each is held for each in gc.get_objects())


def test_a_frozen_instance_follows_its_replaced_class(live, freeze):
    lib = live.load("class Base:\n    X = 1\nclass A: pass")
    held = lib.A()
    freeze()
    live.edit("class A:", "class A(Base):")
    assert held.X == 1 and type(held) is lib.A


def test_a_search_freezes_nothing_that_was_not_frozen(live):
    lib = live.load("def make():\n    return lambda a=1: a")
    held = [lib.make()]
    live.edit("a=1", "a=2")
    assert held[0]() == 2 and any(each is held for each in gc.get_objects())


DEEP = {
    "sum": lambda n: " + ".join(["N"] * n),
    "sum on two lines": lambda n: "(" + " + ".join(["N"] * (n - 1)) + "\n+ N)",
    "attributes": lambda n: "N" + ".real" * n + f" * {n}",
    "calls": lambda n: "N" + ".conjugate()" * (n // 2) + f" * {n}",
    "conditions": lambda n: "0 if not N else " * n + f"N * {n}",
}
PLACES = {
    "value": "A = {}\ndef f(): return A",
    "body": "def f(): return {}",
    "default": "def f(a={}): return a",
    "class": "class K:\n    X = {}\ndef f(): return K.X",
    "constructor": "class K:\n    def __init__(self): self.x = {}\ndef f(): return K().x",
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("form", DEEP)
def test_a_very_long_expression_is_edited_and_follows_a_value(live, form, place):
    limit = sys.getrecursionlimit()
    lib = live.load("N = 1\n" + PLACES[place].format("0"))
    live.save("N = 1\n" + PLACES[place].format(DEEP[form](700)))
    assert lib.f() == 700
    live.edit("N = 1", "N = 2")
    assert lib.f() == 1400 and sys.getrecursionlimit() == limit


def test_a_very_long_chain_of_branches(live):
    branches = "".join(f"elif N == {n}:\n    A = {n}\n" for n in range(1, 200))
    lib = live.load(f"N = 199\nif not N:\n    A = 0\n{branches}")
    live.edit("A = 199", "A = -1")
    assert lib.A == -1
    live.edit("N = 199", "N = 198")
    assert lib.A == 198


def test_a_number_with_too_many_digits_to_print(live):
    lib = live.load("A = 1")
    live.save("A = 0x" + "f" * 5000)
    assert lib.A.bit_length() == 20_000


@pytest.mark.parametrize("terms", [1400, 2500, 4000, 9000, 40_000])
def test_no_length_ends_in_an_internal_error(live, terms):
    lib = live.load("N = 1\nA = 0")
    live.write({"lib.py": "N = 1\nA = " + DEEP["sum"](terms)})
    failure = rewire.reload().failure
    assert (terms if failure is None else 0) == lib.A
    assert failure is None or failure.kind in ("impossible", "syntax")


def test_what_a_rollback_cannot_take_back_is_named(live):
    live.load("""
        class Key:
            is_spoilt = False
            def __hash__(self): return 0
            def __eq__(self, other): return self.is_spoilt and 1 / 0
        def spoil(): print(setattr(Key, "is_spoilt", True))
        TABLE = {Key(): 1, 0: 2}
    """)
    live.replace("0: 2}", "0: 2}\nTABLE[0] = 3\nspoil()\nraise KeyError")
    outcome = rewire.reload()
    (note,) = outcome.notes
    assert outcome.failure.reason == "KeyError"
    assert note.code == "internal-fault" and "could not be taken back: ZeroDivision" in note.reason


def test_the_docs_list_every_code():
    page = (CHECKOUT / "docs/log.md").read_text(encoding="utf-8")
    groups = re.findall(r"^\*\*(\w+)\*\*\n\n(.*?)\n\n", page, re.MULTILINE | re.DOTALL)
    listed = [
        (code, subject, "No restart helps" not in meaning)
        for subject, items in groups
        for code, meaning in re.findall(r"^- `([a-z-]+)`: (.*)", items, re.MULTILINE)
    ]
    assert listed == [code.value for code in Code]
