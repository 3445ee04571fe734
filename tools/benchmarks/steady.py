"""What the prologues and loop checks cost, counted in instructions by valgrind."""

import re
import shutil
import subprocess
import sys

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
for _ in range(10):
    work.render()
gc.collect()
subprocess.run(["callgrind_control", "-i", "on", str(os.getpid())], capture_output=True, check=True)
for _ in range(10):
    work.render()
os._exit(0)
"""

LOOPS = ("for i in range(n): pass", "for i in range(n): total += i", "while n: n -= 1")


def _instructions(mode: str, loop: str | None = None) -> int:
    with rig.project() as root:
        if loop:
            (root / "work.py").write_text(f"def render(n=100_000, total=0):\n    {loop}\n")
        else:
            rig.add_real_code(root)
        (root / "main.py").write_text(COUNTED)
        environment = rig.environment("rewire")
        valgrind = ["valgrind", "--tool=callgrind", "--instr-atstart=no"]
        command = [*valgrind, sys.executable, "main.py", mode]
        done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return max(map(int, re.findall(r"Collected : (\d+)", done.stderr)))


def _compare(modes: dict[str, str], loop: str | None = None) -> None:
    if not shutil.which("valgrind"):
        rig.row("Instructions are not counted: valgrind is not installed")
        return
    plain = _instructions("python", loop)
    for label, mode in modes.items():
        rig.row(label, f"{plain / 1e6:.0f} M", f"{_instructions(mode, loop) / plain:.3f}x")


def steady(tools: list[str], rounds: int) -> None:
    _compare({"Steady work, before any edit": "watched", "  after every file was edited": "edited"})


def loops(tools: list[str], rounds: int) -> None:
    for loop in LOOPS:
        _compare({f"Tightest loop: {loop}": "watched"}, loop)
