"""Time a restart, from the save to the new code's first output, with and without --preload.

Run it with an interpreter that has rewire's dependencies, numpy, scipy and pandas.
"""

import argparse
import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
HEAVY = ["numpy", "scipy.stats", "pandas"]
PROGRAM = """\
import sys
import numpy, pandas, scipy.stats
import model
frame = pandas.DataFrame({"x": scipy.stats.zscore(numpy.arange(100))})
print(model.VERSION, len(frame), flush=True)
sys.stdin.read()
"""
SETTLE = 1.5
"""Seconds between a start and the next save, as the watcher comes up in the background."""


def time_restarts(options: list[str], rounds: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "main.py").write_text(PROGRAM)
        model = Path(folder, "model.py")
        model.write_text("VERSION = 0\n")
        environment = os.environ | {"PYTHONPATH": str(CHECKOUT)}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)  # without caches, imports look slower
        command = [sys.executable, "-m", "rewire", "run", "-q", "--restart=always", *options]
        with subprocess.Popen(
            [*command, "main.py"],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        ) as program:
            assert program.stdout is not None
            program.stdout.readline()
            seconds = []
            for version in range(1, rounds + 1):
                time.sleep(SETTLE)
                saved = time.perf_counter()
                model.write_text(f"VERSION = {version}\n")
                answer = program.stdout.readline()
                seconds.append(time.perf_counter() - saved)
                if answer != f"{version} 100\n":
                    sys.exit(f"the restarted program said {answer!r}")
        return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7, help="restarts of each kind")
    rounds = parser.parse_args().rounds
    packages = [name.partition(".")[0] for name in HEAVY]
    if missing := [name for name in packages if not importlib.util.find_spec(name)]:
        sys.exit(f"install these first: {' '.join(missing)}")
    preload = [word for name in HEAVY for word in ("--preload", name)]
    medians = []
    for label, options in ("plain restart", []), ("with --preload", preload):
        seconds = time_restarts(options, rounds)
        medians.append(statistics.median(seconds))
        spread = f"{min(seconds) * 1000:.0f} to {max(seconds) * 1000:.0f}"
        print(f"{label:15} {medians[-1] * 1000:6.0f} ms  ({spread})")
    print(f"{'ratio':15} {medians[0] / medians[1]:6.1f}x")


if __name__ == "__main__":
    main()
