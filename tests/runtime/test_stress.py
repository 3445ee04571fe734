"""Threads, generators and tasks that are edited and rescued many times lose nothing.

It runs in a process of its own, whose allocator makes a use of freed memory crash.
"""

import os

ROUNDS = int(os.environ.get("ROUNDS", 12))

LIB = """
    import asyncio, contextlib, threading
    lock = threading.Lock()
    @contextlib.contextmanager
    def counted(tally):
        tally["open"] += 1
        try:
            yield
        finally:
            tally["open"] -= 1
    def step(tally, n):
        try:
            with counted(tally), lock:
                {}[n]
        except KeyError:
            assert n == tally["passes"]
        with counted(tally):
            tally["version"] = [VERSION for _ in "ab"][0]
        tally["passes"] += 1
    def numbers(stop, tally):
        n = 0
        with counted(tally):
            while not stop:
                sent = yield n + 0 * VERSION
                n += 1
    def in_thread(stop, tally):
        for n in numbers(stop, tally):
            step(tally, n)
            threading.Event().wait(0.0002 + 0 * VERSION)
    async def stream(stop, tally):
        for n in numbers(stop, tally):
            yield n + 0 * VERSION
    async def in_task(stop, tally):
        async with asyncio.timeout(None):
            async for n in stream(stop, tally):
                try:
                    await asyncio.sleep(0.0002 + 0 * VERSION)
                finally:
                    step(tally, n)
    async def tasks(stop, tallies):
        await asyncio.gather(*(in_task(stop, each) for each in tallies))
"""
MAIN = """
    import asyncio, collections, gc, pathlib, sys, threading, time, rewire
    from rewire._runtime.frames import paused
    template = pathlib.Path("template").read_text()
    def save(version):
        pathlib.Path("lib.py").write_text(template.replace("VERSION", version))
    def until(condition):
        while not condition(): time.sleep(0.001)
    save("0")
    rewire.watch(automatic=False, rescue=True, log_format="json")
    import lib
    sys.setswitchinterval(0.0001)
    stop, tallies = [], [collections.Counter() for _ in range(5)]
    threads = [threading.Thread(target=lib.in_thread, args=(stop, each)) for each in tallies[:3]]
    threads.append(threading.Thread(target=asyncio.run, args=(lib.tasks(stop, tallies[3:]),)))
    for thread in threads: thread.start()
    for n in range(1, int(sys.argv[1]) + 1):
        if n % 4 == 0:
            save("typo")
            assert rewire.reload().landed
            until(lambda: paused)
            gc.collect(1)
        save(str(n))
        assert rewire.reload().landed
        if n % 2 == 0:
            until(lambda: all(each["version"] == n for each in tallies))
    stop.append(True)
    for thread in threads: thread.join()
    print("left open", [each["open"] for each in tallies])
"""


def test_many_edits_and_pauses_at_once(project):
    project.write({"main.py": MAIN, "template": LIB})
    program = project.python("-X", "faulthandler", "main.py", ROUNDS, env={"PYTHONMALLOC": "debug"})
    assert program.finish() == 0 and program.stdout == ["left open [0, 0, 0, 0, 0]"]
    assert len(program.events) == len(program.stderr), program.transcript
    assert {event["state"] for event in program.events if "state" in event} == {"paused", "resumed"}
