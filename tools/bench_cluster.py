"""Time a save on a Dask cluster of 1 to 16 workers, each a process in a folder of its own.

A save is timed from the write of the file until every worker has answered a call with the new code.
It edits one function in a module of 50. The first save is given apart, since each worker then loads
the machinery. On few cores the workers take turns, where separate machines would not.
Run it with an interpreter that has rewire's dependencies and distributed.
"""

import argparse
import contextlib
import importlib.util
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
FUNCTIONS = 50
PROGRAM = """\
import sys, threading, time
import rewire, steps
from distributed import Client

landed = threading.Event()
rewire.on_reload(lambda reload: landed.set())
with Client(sys.argv[1]) as client:
    for line in sys.stdin:
        workers, text = eval(line)
        client.wait_for_workers(workers)
        client.run(steps.version)  # so that each has imported the module
        landed.clear()
        saved = time.perf_counter()
        with open(steps.__file__, "w") as file:
            file.write(text)
        landed.wait()
        answers = list(client.run(steps.version).values())
        seconds = time.perf_counter() - saved
        asked = time.perf_counter()
        client.run(steps.version)
        print((seconds, time.perf_counter() - asked, answers), flush=True)
"""
SETTLE = 0.3
"""Seconds between saves, so that the watcher does not take two for one."""


def module(version: int) -> str:
    others = "".join(f"def step{n}(x):\n    return x + {n}\n\n" for n in range(FUNCTIONS - 1))
    return f"{others}def version():\n    return {version}\n"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def measure(sizes: list[int], rounds: int, stack: contextlib.ExitStack) -> None:
    root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    environment = os.environ | {"PYTHONPATH": str(CHECKOUT), "PYTHONPYCACHEPREFIX": str(root / "c")}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # without caches, the first save looks slower

    def start(folder: str, *arguments: str, **options) -> subprocess.Popen:
        (root / folder).mkdir(exist_ok=True)
        command = [sys.executable, "-m", *arguments]
        process = subprocess.Popen(command, cwd=root / folder, env=environment, **options)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    port, quiet = free_port(), {"stderr": subprocess.DEVNULL}
    address = f"tcp://127.0.0.1:{port}"
    start("scheduler", "distributed.cli.dask_scheduler", "--port", str(port), *ON_LOOPBACK, **quiet)
    (root / "project").mkdir()
    (root / "project/main.py").write_text(PROGRAM)
    (root / "project/steps.py").write_text(module(0))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    program = start("project", "rewire", "run", "-q", "--cluster", "main.py", address, **pipes)
    worker = ["distributed.cli.dask_worker", address, *ON_LOOPBACK, "--no-nanny", "--nthreads", "1"]

    print(f"{'workers':>7} {'save':>9} {'range':>15} {'the call alone':>15} {'first save':>11}")
    version = workers = 0
    for size in sizes:
        for number in range(workers, size):
            start(f"worker{number}", *worker, "--memory-limit", "0", **quiet)
        workers, saves, calls = size, [], []
        for _ in range(rounds + 1):
            time.sleep(SETTLE)
            version += 1
            print(repr((size, module(version))), file=program.stdin, flush=True)
            save, call, answers = eval(program.stdout.readline() or sys.exit("the program ended"))
            if answers != [version] * size:
                sys.exit(f"the workers answered {answers} for version {version}")
            saves.append(save * 1000)
            calls.append(call * 1000)
        first = saves.pop(0)  # the new workers load the reload machinery
        spread = f"{min(saves):.0f} to {max(saves):.0f} ms"
        save, call = statistics.median(saves), statistics.median(calls)
        print(f"{size:7} {save:6.0f} ms {spread:>15} {call:12.0f} ms {first:8.0f} ms", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[1, 2, 4, 8, 16], metavar="WORKERS")
    parser.add_argument("--rounds", type=int, default=9, help="saves at each size")
    options = parser.parse_args()
    if min(*options.sizes, options.rounds) < 1:
        parser.error("the numbers must be at least 1")
    if not importlib.util.find_spec("distributed"):
        sys.exit("install distributed first")
    with contextlib.ExitStack() as stack:
        measure(sorted(set(options.sizes)), options.rounds, stack)


if __name__ == "__main__":
    main()
