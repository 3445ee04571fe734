"""A statement that began before an edit can finish, whatever the edit took away."""

import asyncio
import inspect
import sys

import pytest

BEFORE = """
import math
LIMIT = 1
def draw(x): return x
def fetch(): return 0
class World:
    def step(self): return "old"
{head} play(pause, out):
    world = World()
    for n in range(3):
        out.append(({wait} pause(n), draw(math.floor(LIMIT)), fetch(), world.step())[1:])
"""
AFTER = """
MAXIMUM = 2
def draw(colour, x): return colour, x
def fetch(): yield 0
class World:
    def advance(self): return "advance"
{head} play(pause, out):
    world = World()
    for n in range(3):
        out.append(({wait} pause(n), draw("red", MAXIMUM), list(fetch()), world.advance())[1:])
"""
EXPECTED = [(1, 0, "old"), *[(("red", 2), [0], "advance")] * 2]


def source(template, is_async=False):
    text = template.format(
        head="async def" if is_async else "def", wait="await" if is_async else ""
    )
    return text


def assert_nothing_is_kept(lib):
    assert not {"math", "LIMIT"} & vars(lib).keys() and not hasattr(lib.World, "step")
    assert str(inspect.signature(lib.draw)) == "(colour, x)"


@pytest.mark.parametrize("second_save", [False, True])
def test_running_loop(live_either_way, second_save):
    live = live_either_way
    lib, out, notes = live.load(source(BEFORE)), [], []

    def pause(n):
        if n == 0:
            notes.extend(live.save(source(AFTER)).notes)
            if second_save:
                live.edit("MAXIMUM = 2", "# again\nMAXIMUM = 2")
        else:
            assert_nothing_is_kept(lib)

    lib.play(pause, out)
    assert out == EXPECTED
    assert [note.name for note in notes] == ["play"] and "`math`" in notes[0].reason


def test_sleeping_task(live_either_way):
    live = live_either_way
    lib, out = live.load(source(BEFORE, is_async=True)), []

    async def go():
        wake = asyncio.Event()
        task = asyncio.create_task(lib.play(lambda n: wake.wait(), out))
        await asyncio.sleep(0)
        live.save(source(AFTER, is_async=True))
        assert lib.draw("blue", 0) == ("blue", 0)
        wake.set()
        await task

    asyncio.run(go())
    assert out == EXPECTED
    assert_nothing_is_kept(lib)


def test_loop_at_the_top_level(live):
    probe = live.load("", "probe")
    after = "import probe\nfor n in range(2):\n    probe.out += 'b'"
    probe.pause = lambda n: n or live.save(after)
    probe.out = ""
    live.load("import probe\nA = 'a'\nfor n in range(2):\n    probe.out += (probe.pause(n), A)[1]")
    assert probe.out == "ab" and not hasattr(sys.modules["lib"], "A")


def test_nothing_is_kept_when_no_call_is_under_way(live):
    lib = live.load(source(BEFORE))
    assert live.save(source(AFTER)).notes == ()
    assert_nothing_is_kept(lib)


def test_name_that_comes_back_meanwhile_stays(live):
    lib, out = live.load(source(BEFORE)), []
    lib.play(lambda n: n or (live.save(source(AFTER)), live.save(source(BEFORE))), out)
    assert out == [(1, 0, "old")] * 3 and lib.LIMIT == 1
