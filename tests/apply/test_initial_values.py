"""An edited initial value reaches the instances that still hold the old one."""

import pytest

PLAYER = """
    SPEED = 5
    def inventory(): return ["map"]
    class Player:
        LIVES = 3
        def __init__(self, name, size=1):
            self.name = name.title()
            self.size = size
            self.score = 0
            self.speed = SPEED * 2
            self.lives = self.LIVES
            self.items = inventory()
        def enter(self):
            self.room = "hall"
        def describe(self):
            return self.room
    class Ghost(Player):
        def __init__(self, name):
            super().__init__(name)
            self.score = 0
"""


@pytest.mark.parametrize(
    ("old", "new", "attribute", "expected"),
    [
        ("score = 0", "score = 100", "score", 100),
        ("size=1", "size=2", "size", 2),
        ("SPEED = 5", "SPEED = 6", "speed", 12),
        ("LIVES = 3", "LIVES = 9", "lives", 9),
        ('["map"]', '["map", "key"]', "items", ["map", "key"]),
        ("= inventory()", "= {}", "items", {}),
        ('"hall"', '"yard"', "room", "yard"),
    ],
)
def test_only_instances_with_the_old_value_follow(live, old, new, attribute, expected):
    lib = live.load(PLAYER)
    idle, other, busy = (lib.Player("a") for _ in range(3))
    for player in (idle, other, busy):
        player.enter()
    setattr(busy, attribute, "changed")
    assert not live.edit(old, new).notes
    assert [getattr(p, attribute) for p in (idle, other, busy)] == [expected, expected, "changed"]
    assert idle.items is not other.items


def test_subclass_with_its_own_initial_value_keeps_it(live):
    ghost = live.load(PLAYER).Ghost("a")
    live.edit("score = 0", "score = 100")
    assert ghost.score == 0


def test_filled_container_of_another_kind_is_named(live):
    player = live.load(PLAYER).Player("a")
    player.items.append("key")
    (note,) = live.edit("= inventory()", "= {}").notes
    assert (note.code, note.name, player.items) == ("old-instances", "Player.items", ["map", "key"])


def test_value_that_needs_an_argument_is_named_only_while_there_are_instances(live):
    lib = live.load(PLAYER)
    assert not live.edit("title()", "upper()").notes
    player = lib.Player("a")
    (note,) = live.edit("upper()", "lower()").notes
    assert (note.name, player.name) == ("Player.name", "A")


def test_attribute_that_is_new_in_another_method_reaches_those_that_ran_it(live):
    lib = live.load(PLAYER)
    inside, outside = lib.Player("a"), lib.Player("b")
    inside.enter()
    live.replace('"hall"', '"hall"\n        self.floor = 1')
    assert not live.edit("return self.room", "return self.floor").notes
    assert inside.describe() == 1
    assert not hasattr(outside, "floor")


def test_batch_is_refused_if_new_code_reads_what_an_instance_cannot_get(live):
    lib = live.load(PLAYER)
    player = lib.Player("a")
    player.enter()
    live.replace("self.size = size", "self.size = size\n        self.initial = name[0]")
    failure = live.edit("return self.room", "return self.initial", lands=False).failure
    assert (failure.kind, player.describe()) == ("impossible", "hall")
    del player
    assert not live.reload().notes


@pytest.mark.parametrize("options", ["", "(frozen=True)", "(slots=True)"])
def test_default_of_a_dataclass(live, options):
    lib = live.load(f"""
        from dataclasses import dataclass, field
        @dataclass{options}
        class Config:
            rate: float = 0.1
            tags: tuple = field(default=("a",))
    """)
    plain, chosen = lib.Config(), lib.Config(0.7)
    live.replace('("a",)', '("b",)')
    live.edit("0.1", "0.5")
    assert (plain, chosen) == (lib.Config(0.5, ("b",)), lib.Config(0.7, ("b",)))


def test_key_of_a_dict_keeps_its_hash(live):
    lib = live.load("from dataclasses import *\n@dataclass(frozen=True)\nclass Key:\n  n: int = 1")
    key = lib.Key()
    table = {key: "found"}
    live.edit("= 1", "= 2")
    assert table[key] == "found"


def test_instance_that_is_garbage_does_not_hold_a_batch_back(live):
    lib = live.load("""
        class Table:
            def __init__(self, config):
                self.owner, self.width = self, None
                self.border = 1
            def row(self): return self.border
    """)
    lib.Table({})
    live.replace("border = 1", "border = 2\n        self.config = config")
    assert not live.edit("return self.border", "return self.config").notes
