"""The time from a save to the new behaviour, with default settings."""

import statistics
import time

from benchmarks import rig

WAITER = """\
import time
import lib
seen = None
while True:
    if (now := lib.version()) != seen:
        print(seen := now, flush=True)
    time.sleep(0.001)
"""
OBJECTS = "objects = [[] for _ in range(10_000_000)]\n"
SETTLE = 3.0
"""Seconds for a watcher to come up."""
BETWEEN_SAVES = 0.5


def _saves(
    tool: str, rounds: int, lines: int = 1000, objects: str = "", modules: int = 0
) -> list[float]:
    with rig.project() as root:
        half = rig.module_of(lines)
        middle = half.index("\nLIMIT_", len(half) // 2)
        source = half[:middle] + "\ndef version():\n    return %d\n\n" + half[middle:]
        (root / "lib.py").write_text(source % 0)
        (root / "main.py").write_text(rig.add_many_modules(root, modules) + objects + WAITER)
        seconds = []
        with rig.running(tool, root) as program:
            assert program.stdout
            time.sleep(SETTLE)
            for version in range(1, rounds + 1):
                saved = time.perf_counter()
                (root / "lib.py").write_text(source % version)
                with rig.deadline(program):
                    while (line := program.stdout.readline()) != f"{version}\n":
                        assert line, "the save did not land"
                seconds.append(time.perf_counter() - saved)
                time.sleep(BETWEEN_SAVES)
        return seconds


def latency(tools: list[str], rounds: int) -> None:
    times = {tool: _saves(tool, rounds) for tool in tools[1:]}
    medians = {tool: statistics.median(seconds) for tool, seconds in times.items()}
    rig.row(
        "Save to new behaviour, 1,000 lines: median",
        "",
        *(f"{t * 1000:.0f} ms" for t in medians.values()),
    )
    rig.row("  the first save", "", *(f"{seconds[0] * 1000:.0f} ms" for seconds in times.values()))
    for label, seconds in (
        ("with 10 million live objects", _saves("rewire", rounds, objects=OBJECTS)),
        ("with 2,000 watched modules", _saves("rewire", rounds, modules=2000)),
        ("with 10,000 lines", _saves("rewire", rounds, lines=10_000)),
    ):
        median = statistics.median(seconds)
        rig.row(f"  {label}", "", f"{median * 1000:.0f} ms {median / medians['rewire']:.2f}x")
