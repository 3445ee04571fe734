"""Reload one module 2,000 times, with a loop running in it, and show that nothing grows."""

import argparse
import gc
import importlib
import statistics
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

import rewire

SOURCE = """\
import functools, sys
LIMIT = {n}
DOUBLE = LIMIT * 2
class Meter:
    STEP = {n}
    def read(self, scale={n}): return {n}
    def only_in_{parity}(self): return lambda: {n}
@functools.cache
def cached(): return {n}
def make():
    return lambda: {n}
def spin():
    while True:
        frame, depth = sys._getframe(), 0
        while frame := frame.f_back:
            depth += 1
        yield {n}, depth
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reloads", type=int, default=2000)
    total = parser.parse_args().reloads
    with tempfile.TemporaryDirectory() as folder, rewire.watch(folder, automatic=False, quiet=True):
        path = Path(folder, "soaked.py")
        path.write_text(SOURCE.format(n=0, parity=0))
        sys.path.insert(0, folder)
        module = importlib.import_module("soaked")
        meter, closure, loop = module.Meter(), module.make(), module.spin()
        next(loop)
        print(f"{'reloads':>8} {'median ms':>10} {'memory blocks':>14} {'globals':>8} {'stack':>6}")
        seconds = []
        for n in range(1, total + 1):
            path.write_text(SOURCE.format(n=n, parity=n % 2))
            started = time.process_time()
            rewire.reload(module)
            seconds.append(time.process_time() - started)
            version, depth = next(loop)
            assert (meter.read(), closure(), module.cached(), version) == (n,) * 4
            if n % max(total // 5, 1) == 0:
                median, seconds = statistics.median(seconds) * 1000, []
                gc.collect()
                blocks = sys.getallocatedblocks()
                print(f"{n:8} {median:10.2f} {blocks:14} {len(vars(module)):8} {depth:6}")


if __name__ == "__main__":
    main()
