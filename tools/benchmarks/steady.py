"""What the prologues and loop checks cost while a program works."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks import rig

# Counting is switched on for the work alone. No watcher runs: its cost is the idle figure.
COUNTED = """\
import gc, os, pathlib, subprocess, sys
mode = sys.argv[1]
if mode != "python":
    import rewire
    rewire.watch(automatic=False, quiet=True)
import work
work.render()
if mode == "edited":
    for path in pathlib.Path().glob("*/**/*.py"):
        path.write_bytes(b"# every line moves\\n" + path.read_bytes())
    outcome = rewire.reload()
    assert outcome.landed and len(outcome.files) > 100, outcome.failure
    del outcome
for _ in range(3):
    work.render()
gc.collect()
subprocess.run(["callgrind_control", "-i", "on", str(os.getpid())], capture_output=True, check=True)
for _ in range(10):
    work.render()
os._exit(0)
"""

LOOPS = """\
import time
def with_for():
    for _ in range(3_000_000):
        pass
def with_while(n=3_000_000):
    while n:
        n -= 1
for loop in with_for, with_while:
    times = []
    for _ in range(5):
        started = time.process_time()
        loop()
        times.append(time.process_time() - started)
    print(min(times))
"""


def _instructions(mode: str) -> int:
    with rig.project() as root:
        rig.add_real_code(root)
        (root / "main.py").write_text(COUNTED)
        environment = rig.environment("rewire")
        valgrind = ["valgrind", "--tool=callgrind", "--instr-atstart=no"]
        command = [*valgrind, sys.executable, "main.py", mode]
        done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return max(map(int, re.findall(r"Collected : (\d+)", done.stderr)))


def steady(tools: list[str], rounds: int) -> None:
    if not shutil.which("valgrind"):
        rig.row("Steady work: valgrind is not installed")
        return
    plain = _instructions("python")
    for label, mode in ("before any edit", "watched"), ("after every file was edited", "edited"):
        rig.row(
            f"Steady work in instructions, {label}",
            f"{plain / 1e6:.0f} M",
            f"{_instructions(mode) / plain:.3f}x",
        )


def _loop_times(tool: str, root: Path) -> list[float]:
    command = [sys.executable, *rig.LAUNCH[tool], "main.py"]
    output = subprocess.check_output(command, cwd=root, env=rig.environment(tool), text=True)
    return [float(line) for line in output.split()]


def loops(tools: list[str], rounds: int) -> None:
    with rig.project() as root:
        (root / "main.py").write_text(LOOPS)
        runs = [{tool: _loop_times(tool, root) for tool in tools[:2]} for _ in range(rounds)]
    for index, label in enumerate(("for _ in range(n): pass", "while n: n -= 1")):
        plain, ours = (min(run[tool][index] for run in runs) for tool in tools[:2])
        rig.row(f"Tightest loop: {label}", f"{plain * 1000:.0f} ms", f"{ours / plain:.2f}x")
