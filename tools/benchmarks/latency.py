"""The time from a save to the new behaviour, with default settings."""

import contextlib
import statistics
import time
from collections.abc import Callable, Iterator

from benchmarks import rig

WAITER = """\
import sys, time
import lib
print(flush=True)
for line in sys.stdin:
    while lib.version() != int(line):
        time.sleep(0.001)
    print(flush=True)
"""
OBJECTS = "objects = [[] for _ in range(10_000_000)]\n"
SETTLE = 3.0
"""Seconds for a watcher to come up."""
BETWEEN_SAVES = 0.3


@contextlib.contextmanager
def _program(
    tool: str, lines: int = 1000, objects: str = "", modules: int = 0
) -> Iterator[Callable[[int], float]]:
    """Gives the function that saves a version and returns how long it took to show."""
    with rig.project() as root:
        text = rig.module_of(lines)
        middle = text.index("\nLIMIT_", len(text) // 2)
        source = text[:middle] + "\ndef version():\n    return %d\n\n" + text[middle:]
        (root / "lib.py").write_text(source % 0)
        (root / "main.py").write_text(rig.add_many_modules(root, modules) + objects + WAITER)
        with rig.running(tool, root) as program:

            def save(version: int) -> float:
                assert program.stdin and program.stdout
                time.sleep(BETWEEN_SAVES)
                with rig.deadline(program):
                    print(version, file=program.stdin, flush=True)
                    saved = time.perf_counter()
                    (root / "lib.py").write_text(source % version)
                    assert program.stdout.readline(), "the save did not land"
                    return time.perf_counter() - saved

            yield save


def latency(tools: list[str], rounds: int) -> None:
    """All programs run at once and take turns, so that a slow minute falls on all alike."""
    larger = {
        "with 10 million live objects": _program("rewire", objects=OBJECTS),
        "with 2,000 watched modules": _program("rewire", modules=2000),
        "with 10,000 lines": _program("rewire", lines=10_000),
    }
    cases = {tool: _program(tool) for tool in tools[1:]} | larger
    with contextlib.ExitStack() as stack:
        savers = {name: stack.enter_context(case) for name, case in cases.items()}
        time.sleep(SETTLE)
        turns = [{name: save(n + 1) for name, save in savers.items()} for n in range(rounds)]
    medians = {name: statistics.median(turn[name] for turn in turns) for name in cases}
    for label, times in ("Save to new behaviour, 1,000 lines", medians), ("  the first", turns[0]):
        rig.row(label, "", *(f"{times[tool] * 1000:.0f} ms" for tool in tools[1:]))
    for label in larger:
        ratio = medians[label] / medians["rewire"]
        rig.row(f"  {label}", "", f"{medians[label] * 1000:.0f} ms {ratio:.2f}x")
