"""What a reload cannot undo or repeat, and has to say."""

import queue
import threading

import pytest

LOAD = "def load(): return print() or {'x': [100]}\n"


@pytest.mark.parametrize(
    ("source", "old", "new", "name", "reason"),
    [
        (LOAD + "d = load()\nd = {'x': [d['x'][0] / 2]}", "/ 2", "/ 4", "d", "not run"),
        (LOAD + "d = load()\nd['x'] = [d['x'][0] / 2]", "/ 2", "/ 4", "d['x']", "not run"),
    ],
)
def test_statement_is_not_applied_to_its_own_result(live, source, old, new, name, reason):
    lib = live.load(source)
    (note,) = live.edit(old, new).notes
    assert lib.d == {"x": [50]} and note.name.startswith(name) and reason in note.reason
    live.edit("d = load()", "d = dict(load())")
    assert lib.d == {"x": [25]}


def test_edited_registration_replaces_its_old_form(live):
    lib = live.load("""
        import argparse
        parser = argparse.ArgumentParser()
        parser.add_argument("--a")
        arguments = parser.parse_args([])
        TABLE = {}
        def on(event): return lambda fn: TABLE.setdefault(event, fn)
        @on("click")
        def handler(): pass
    """)
    live.replace("click", "tap")
    assert not live.edit("--a", "--b").notes
    assert (vars(lib.arguments), lib.TABLE) == ({"b": None}, {"tap": lib.handler})


def test_container_that_the_program_changed_is_not_rebuilt(live):
    lib = live.load("WIDTH = 8\nstate = {'x': WIDTH // 2, 'score': 0}\nsizes = [WIDTH]")
    lib.state["score"] = 5
    (note,) = live.edit("8", "4").notes
    assert (lib.state, lib.sizes, note.name) == ({"x": 4, "score": 5}, [4], "state")


def test_swapped_appends_change_the_order(live):
    lib = live.load("STEPS = []\nSTEPS.append(1)\nSTEPS.append(2)")
    live.save("STEPS = []\nSTEPS.append(2)\nSTEPS.append(1)")
    assert lib.STEPS == [2, 1]


def test_instance_made_with_an_old_default_follows(live):
    lib = live.load(
        "import dataclasses\n@dataclasses.dataclass\nclass C:\n    lr: float = 0.1\nNOW = C()"
    )
    assert not live.edit("0.1", "0.5").notes and lib.NOW.lr == 0.5


def test_state_of_a_statement_that_moves_to_another_file_is_named(live):
    lib = live.load("CACHE = {}")
    lib.CACHE["a"] = 1
    live.write({"store.py": "CACHE = {}"})
    (note,) = live.save("from store import CACHE").notes
    assert note.name == "CACHE" and "afresh in store" in note.reason


def test_thread_that_waits_on_a_replaced_object_is_named(live):
    lib = live.load("""
        class Inbox:
            def wait(self, arrived, leave):
                arrived.put(None)
                leave.get()
        inbox = Inbox()
    """)
    arrived, leave = queue.Queue(), queue.Queue()
    threading.Thread(target=lib.inbox.wait, args=(arrived, leave)).start()
    arrived.get()
    try:
        (note,) = live.edit("Inbox()", "(Inbox(),)[0]").notes
    finally:
        leave.put(None)
    assert note.name == "inbox" and "Inbox.wait" in note.reason


def test_class_attribute_does_not_reset_what_an_instance_was_given(live):
    lib = live.load("class Player:\n    hp = 10\nplayer = Player()\nplayer.hp = 100\nPlayer.hp = 1")
    lib.player.hp = 37
    live.edit("hp = 10", "hp = 20")
    assert (lib.player.hp, lib.Player.hp) == (37, 1)


def test_default_that_is_built_by_a_call_follows(live):
    lib = live.load("SIZE = 1\ndef f(buffer=bytearray(SIZE)): return len(buffer)")
    live.edit("1", "3")
    assert lib.f() == 3


def test_facts_taken_from_a_whole_class_follow(live):
    lib = live.load("""
        import dataclasses
        @dataclasses.dataclass
        class D:
            a: int = 0
        COUNT = len(dataclasses.fields(D))
    """)
    assert not live.edit("a: int = 0", "a: int = 0\n    b: int = 1").notes and lib.COUNT == 2


def test_store_that_is_rolled_back_is_not_listed_as_an_effect(live):
    lib = live.load("T = {}")
    failure = live.save("T = {}\nT['b'] = 2\n1 / 0", lands=False).failure
    assert (lib.T, failure.ran) == ({}, ())
