"""What an idle program pays for 2,000 watched modules. It reads /proc, so it needs Linux."""

import os
import time
from pathlib import Path

from benchmarks import rig

SETTLE = 5.0
IDLE = 10.0


def _cpu_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def resident_megabytes(pid: int) -> float:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def footprint(tools: list[str], rounds: int) -> None:
    memory, load = {}, {}
    with rig.project() as root:
        (root / "main.py").write_text(
            rig.add_many_modules(root, 2000) + "print(flush=True)\nimport sys\nsys.stdin.read()\n"
        )
        for tool in tools[:2]:
            rig.run(tool, root)
            with rig.running(tool, root) as program:
                time.sleep(SETTLE)
                before = _cpu_seconds(program.pid)
                time.sleep(IDLE)
                load[tool] = (_cpu_seconds(program.pid) - before) / IDLE
                memory[tool] = resident_megabytes(program.pid)
    rig.row("Idle CPU with 2,000 modules", *(f"{share:.2%}" for share in load.values()))
    rig.row(
        "Memory with 2,000 modules",
        *(f"{size:.1f} MB {size / memory['python']:.2f}x" for size in memory.values()),
    )
