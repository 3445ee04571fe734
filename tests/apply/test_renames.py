"""Something that only gets another name keeps its state."""

import importlib

import pytest

import rewire


def rename(live, old, new):
    path = live.root / "lib.py"
    return live.save(path.read_text().replace(old, new))


def test_global_keeps_its_value_and_its_statements_do_not_run(live):
    lib = live.load("""
        cache = []
        cache.append("start")
        ALIAS = cache
        def put(item): cache.append(item)
    """)
    live.write({"user.py": "from lib import *"})
    user = importlib.import_module("user")
    lib.put(1)
    outcome = rename(live, "cache", "store")
    lib.put(2)
    assert lib.store == ["start", 1, 2] and lib.store is lib.ALIAS is user.store
    assert not hasattr(lib, "cache") and not hasattr(user, "cache") and outcome.notes == ()


def test_rename_is_rolled_back_with_its_batch(live):
    lib = live.load("count = 0\ndef on_tick(): return count\nHOOKS = [on_tick]")
    text = (live.root / "lib.py").read_text().replace("count", "total")
    live.save(text.replace("on_tick", "tick") + "\n1 / 0", lands=False)
    assert not {"total", "tick"} & vars(lib).keys() and lib.on_tick.__name__ == "on_tick"


def test_callback_stays_the_same_function(live_either_way):
    lib = live_either_way.load("""
        HANDLERS = []
        def on_click(): return 1
        HANDLERS.append(on_click)
        class Button:
            def __init__(self): self.command = self.on_click_here
            def on_click_here(self): return 1
    """)
    held, button = lib.on_click, lib.Button()
    rename(live_either_way, "on_click", "clicked")
    rename(live_either_way, "return 1", "return 2")
    assert [held] == lib.HANDLERS and lib.clicked is held and held.__name__ == "clicked"
    assert (held(), button.command(), button.clicked_here()) == (2, 2, 2)
    assert not hasattr(lib, "on_click") and not hasattr(button, "on_click_here")


def test_function_that_is_only_called_is_deleted_and_added(live):
    held = live.load("def old(): return 1\ndef use(): return old()").old
    rename(live, "old", "new")
    with pytest.raises(rewire.NoSuchMethodError):
        held()


def test_running_loop_follows_its_renamed_function(live):
    lib = live.load("def main():\n    while True:\n        yield 1\ndef start(): return main()")
    running = lib.start()
    next(running)
    rename(live, "main", "play")
    live.edit("yield 1", "yield 2")
    assert next(running) == 2


def test_attribute_keeps_its_value(live):
    lib = live.load("""
        class Player:
            def __init__(self): self.hp = 100
            def hit(self): self.hp -= 1
    """)
    player = lib.Player()
    player.hit()
    rename(live, "hp", "health")
    assert (player.health, lib.Player().health) == (99, 100)


def test_enum_member_keeps_its_identity(live):
    lib = live.load(
        "import enum\nclass State(enum.Enum):\n    PLAY = 1\ndef f(): return State.PLAY"
    )
    held = lib.f()
    rename(live, "PLAY", "PLAYING")
    assert held is lib.f() is lib.State["PLAYING"] and held.name == "PLAYING"


def test_enum_that_moves_in_two_saves_keeps_its_members(live):
    state = "import enum\nclass State(enum.Enum):\n    A = 1\n"
    live.write({"kinds.py": "X = 1"})
    lib = live.load("import kinds\n" + state)
    held = lib.State.A
    live.save(state, "kinds.py")
    live.save("import kinds\nfrom kinds import State")
    assert held is lib.State.A is lib.kinds.State.A


def test_attribute_that_moves_behind_a_property_keeps_its_value(live):
    account = live.load("class Account:\n    def __init__(self): self.balance = 0").Account()
    account.balance = 42
    getter = "\n    @property\n    def balance(self): return self._balance"
    live.edit("self.balance = 0", "self._balance = 0" + getter)
    assert account.balance == 42


def test_respelt_enum_member_keeps_its_identity(live):
    lib = live.load("import enum\nclass Colour(enum.Enum):\n    GREN = 2")
    held = lib.Colour.GREN
    live.edit("GREN", "GREEN")
    assert held is lib.Colour.GREEN
