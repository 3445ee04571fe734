"""What the prologues and loop checks cost, counted in instructions by valgrind."""

import re
import shutil
import subprocess
import sys

from benchmarks import rig

# Counting is switched on for the work alone, once the watcher's thread has gone to wait.
COUNTED = """\
import gc, os, pathlib, subprocess, sys, time
mode = sys.argv[1]
import work
work.render()
if mode == "edited":
    import rewire
    for path in pathlib.Path().glob("*/**/*.py"):
        path.write_bytes(b"# every line moves\\n" + path.read_bytes())
    outcome = rewire.reload()
    assert outcome.landed and len(outcome.files) > 100, outcome.failure
    del outcome
    work.render()
while mode != "python" and "rewire._watch.inotify" not in sys.modules:
    time.sleep(0.1)
time.sleep(3)
gc.collect()
subprocess.run(["callgrind_control", "-i", "on", str(os.getpid())], capture_output=True, check=True)
for _ in range(10):
    work.render()
os._exit(0)
"""

RESCUED = {"  with rescue on": "rescued"}
LOOPS = ("for i in range(n): pass", "for i in range(n): total += i", "while n: n -= 1")


# It reads records of which one in three is bad, and looks each up in a cache that often misses.
RAISING = """\
import contextlib

LINES = [f"item{n % 400}, {n if n % 3 else 'n/a'}, {n / 7:.2f}" for n in range(1000)]

class BadRecord(Exception):
    pass

def parse(line):
    name, count, price = (field.strip() for field in line.split(","))
    try:
        return {"name": name, "count": int(count), "price": float(price)}
    except ValueError as error:
        raise BadRecord(line) from error

def render():
    totals, bad = {}, []
    for line in LINES:
        try:
            record = parse(line)
        except BadRecord as error:
            bad.append(str(error))
            continue
        try:
            totals[record["name"]] += record["count"] * record["price"]
        except KeyError:
            totals[record["name"]] = record["count"] * record["price"]
    for name in "item1", "other":
        with contextlib.suppress(KeyError):
            del totals[name]
"""


def _instructions(mode: str, work: str | None = None) -> int:
    with rig.project() as root:
        if work:
            (root / "work.py").write_text(work)
        else:
            rig.add_real_code(root)
        (root / "main.py").write_text(COUNTED)
        environment = rig.environment("rewire")
        valgrind = ["valgrind", "--tool=callgrind", "--instr-atstart=no"]
        launch = rig.LAUNCH["python" if mode == "python" else "rewire"]
        # The watcher is not to take a part of the edit first.
        options = {"rescued": ["--rescue"], "edited": ["--quiet-period", "3600"]}.get(mode, [])
        command = [*valgrind, sys.executable, *launch, *options, "main.py", mode]
        done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return max(map(int, re.findall(r"Collected : (\d+)", done.stderr)))


def _compare(modes: dict[str, str], work: str | None = None) -> None:
    if not shutil.which("valgrind"):
        rig.row("Instructions are not counted: valgrind is not installed")
        return
    plain = _instructions("python", work)
    for label, mode in modes.items():
        rig.row(label, f"{plain / 1e6:.0f} M", f"{_instructions(mode, work) / plain:.3f}x")


def steady(tools: list[str], rounds: int) -> None:
    edited = {"  after every file was edited": "edited"}
    _compare({"Steady work, before any edit": "watched", **edited, **RESCUED})


def raising(tools: list[str], rounds: int) -> None:
    _compare({"Work that raises and catches, before any edit": "watched", **RESCUED}, RAISING)


def loops(tools: list[str], rounds: int) -> None:
    for loop in LOOPS:
        work = f"def render(n=100_000, total=0):\n    {loop}\n"
        _compare({f"Tightest loop: {loop}": "watched"}, work)
