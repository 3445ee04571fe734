"""Threads that call through hundreds of reloads."""

import sys
import threading
import traceback

import pytest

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
            stop.wait(0.0005)

    threads = [threading.Thread(target=call_all) for _ in range(3)]
    threads.append(threading.Thread(target=lib.spin, args=(stop, seen)))
    for thread in threads:
        thread.start()
    try:
        for n in range(1, 101):
            live.write(version(n))
            live.reload()
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert not faults and [call() for call in calls] == [100] * 3
    assert seen == sorted(seen) and [passes for _, passes in seen] == list(range(1, len(seen) + 1))
    assert seen[-1][0] > 50
