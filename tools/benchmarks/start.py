"""The time that a program takes to start, and how that grows with its source."""

import time
from pathlib import Path

from benchmarks import rig


def _fastest(tools: list[str], root: Path, rounds: int, *, cold: bool) -> dict[str, float]:
    """The tools take turns, so that a busy moment of the machine falls on all alike."""
    best = dict.fromkeys(tools, float("inf"))
    for tool in tools:
        rig.run(tool, root)
    for _ in range(rounds):
        for tool in tools:
            if cold:
                rig.drop_caches(root)
            started = time.perf_counter()
            rig.run(tool, root)
            best[tool] = min(best[tool], time.perf_counter() - started)
    return best


def start(tools: list[str], rounds: int) -> None:
    with rig.project() as root:
        rig.add_real_code(root)
        (root / "main.py").write_text("import work\nwork.render()\n")
        for label, cold in ("Start with warm caches", False), ("Start with no caches", True):
            best = _fastest(tools, root, rounds, cold=cold)
            rig.row(
                label, *(f"{best[t] * 1000:.0f} ms {best[t] / best['python']:.2f}x" for t in tools)
            )


def growth(tools: list[str], rounds: int) -> None:
    tools = [tool for tool in tools if tool != "jurigged"]
    for label, cold in ("warm", False), ("cold", True):
        times = []
        for lines in 3_000, 30_000:
            with rig.project() as root:
                (root / "lib.py").write_text(rig.module_of(lines))
                (root / "main.py").write_text("import lib\n")
                times.append(_fastest(tools, root, min(rounds, 3), cold=cold))
        small, large = times
        rig.row(
            f"Start, {label}: 30,000 lines over 3,000",
            *(f"{large[t] / small[t]:.1f}x" for t in tools),
        )
