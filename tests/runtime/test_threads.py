"""Threads that call through hundreds of reloads."""

import _thread
import sys
import threading
import traceback

import pytest
from harness import PATIENCE, until

LIB = """
import helper
PAUSE = abs({n})
def first(): return {n}
class Meter:
    def read(self): return helper.part({arguments})
def make():
    return lambda: {n}
def spin(stop, seen):
    passes = 0
    while not stop.is_set():
        passes += 1
        seen.append(({n}, passes))
        stop.wait(0.001)
"""
HELPER = "def part({parameters}): return {n}"


def wait_for_a_pass_of_each(passes, threads):
    """A reload sets aside what the one before it has kept for old calls, so those must be over."""
    begun = dict(passes)
    until(lambda: all(passes[t] > begun[t] or not t.is_alive() for t in threads))


def version(n):
    count = n // 10 % 3
    return {
        "lib.py": LIB.format(n=n, arguments=", ".join("0" * count)),
        "helper.py": HELPER.format(n=n, parameters=", ".join("abc"[:count])),
    }


@pytest.fixture
def quick_turns():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(0.0001)
    yield
    sys.setswitchinterval(interval)


def test_no_thread_ever_goes_back_to_older_code(live_either_way, quick_turns):
    live = live_either_way
    live.write(version(0))
    lib = __import__("lib")
    calls = [lib.first, lib.Meter().read, lib.make()]
    stop, faults, seen = threading.Event(), [], []

    def call_all():
        latest = 0
        while not stop.is_set():
            for call in calls * 5:
                try:
                    now = call()
                except Exception:
                    faults.append(traceback.format_exc())
                    return
                if now < latest:
                    faults.append((latest, now, call))
                latest = now
            passes[threading.current_thread()] += 1
            stop.wait(0.0005)

    threads = [threading.Thread(target=call_all) for _ in range(3)]
    passes = dict.fromkeys(threads, 0)
    threads.append(threading.Thread(target=lib.spin, args=(stop, seen)))
    for thread in threads:
        thread.start()
    try:
        for n in range(1, 61):
            live.write(version(n))
            live.reload()
            if n % 10 == 0:
                wait_for_a_pass_of_each(passes, threads[:3])
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert not faults and [call() for call in calls] == [60] * 3
    assert seen == sorted(seen) and [passes for _, passes in seen] == list(range(1, len(seen) + 1))
    assert seen[-1][0] > 30


def test_old_code_that_was_chosen_before_the_commit_keeps_the_old_signature(live_either_way):
    live = live_either_way
    live.write({"helper.py": "def part(): return 1", "hooks.py": ""})
    lib = live.load("import helper, hooks\ndef read(): return helper.part()\n")
    chosen, committed, results = threading.Event(), threading.Event(), []

    def hold_after_the_choice(frame, event, argument):
        if event == "return" and frame.f_code.co_qualname == "Member.__call__":
            chosen.set()
            committed.wait(PATIENCE)

    def call():
        sys.setprofile(hold_after_the_choice)
        results.append(lib.read())

    def call_meanwhile():
        _thread.start_new_thread(call, ())  # one from `threading` would count as the batch's
        assert chosen.wait(PATIENCE)

    lib.hooks.call_meanwhile = call_meanwhile
    live.replace("part()", "part(a)", "helper.py")
    live.edit("part()\n", "part(0)\nhooks.call_meanwhile()\n")
    committed.set()
    assert until(lambda: results) == [1]
