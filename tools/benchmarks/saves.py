"""What one saved line costs with default settings, beside `compile()` of its file."""

import ast
import contextlib
import math
import re
import statistics
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import rig

# The reloader works in other threads, so its CPU time is the process's less this thread's.
WAITER = """\
import resource, sys, time
import {module} as edited
def answer():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(time.process_time() - time.thread_time(), peak, flush=True)
def version():
    try:
        return edited.{function}(None)
    except AttributeError:  # a reloader may take the function away for a moment
        return None
answer()
for line in sys.stdin:
    while line.strip() and version() != int(line):
        time.sleep(0.001)
    answer()
"""
VERSIONS = {"rich": "13.9.4", "click": "8.1.8"}
SETTLE = 3.0
"""Seconds for a watcher to come up."""
AFTER_A_SAVE = 0.3


class Case(NamedTuple):
    """A function that is edited, and what else the program has."""

    module: str
    function: str
    times: float = 1  # how often the file holds its text
    objects: int = 0
    modules: int = 0


class Save(NamedTuple):
    """What a save took. Times are in seconds."""

    cpu: float  # until the program got the new result
    cpu_in_all: float
    wall: float
    compiling: float
    megabytes: float  # by which the peak has grown since the start


FAILED = Save(*[math.nan] * 5)
CONSOLE = Case("rich.console", "Console.bell")
TABLE = Case("table", "version")
CASES = {
    "One line in rich's console.py": CONSOLE,
    "One line in click's core.py": Case("click.core", "Context.abort"),
    "One line above a 1 MB table": TABLE,
}
SMALL_TABLE = TABLE._replace(times=0.3)  # rewire watches no file over 4 MiB
LARGER = {
    "console.py at ten times the size": CONSOLE._replace(times=10),
    "console.py among 10 million objects": CONSOLE._replace(objects=10_000_000),
    "console.py among 2,000 modules": CONSOLE._replace(modules=2000),
    "The table at 3 MB over 0.3 MB": TABLE._replace(times=3),
}


def _table(megabytes: float) -> str:
    rows = (
        f"    'key{n}': ({n}, 'value {n}', [{n}.5, None]),\n"
        for n in range(int(19_000 * megabytes))
    )
    return "def version(self):\n    return None\n\nTABLE = {\n" + "".join(rows) + "}\n"


def _repeated(text: str, times: int) -> str:
    """Append copies of a module's definitions under other names."""
    nodes = [n for n in ast.parse(text).body if isinstance(n, ast.ClassDef | ast.FunctionDef)]
    lines, names = text.splitlines(keepends=True), "|".join(node.name for node in nodes)
    spans = (((node.decorator_list or [node])[0].lineno - 1, node.end_lineno) for node in nodes)
    definitions = "\n".join("".join(lines[first:last]) for first, last in spans)
    return text + "".join(
        re.sub(rf"\b({names})\b", rf"\1_{n}", definitions) for n in range(1, times)
    )


def _write_project(root: Path, case: Case) -> Path:
    """Return the file that is edited."""
    path = root / (case.module.replace(".", "/") + ".py")
    if case.module == TABLE.module:
        path.write_text(_table(case.times))
    else:
        rig.add_release(root, path.parent.name, VERSIONS[path.parent.name])
        path.write_text(_repeated(path.read_text("utf-8"), int(case.times)), "utf-8")
    others = rig.add_many_modules(root, case.modules)
    others += f"objects = [[] for _ in range({case.objects})]\n"
    (root / "main.py").write_text(others + WAITER.format_map(case._asdict()))
    return path


def _with_version(text: str, function: str, version: int) -> str:
    """Give the function one more line for each version, which moves all that is below."""
    head = re.search(rf'def {function.rpartition(".")[2]}\(self\).*\n( +)(""".*"""\n)?', text)
    assert head
    at = head.end() if head[2] else head.start(1)
    added = (f"{head[1]}if self is None: return {n}\n" for n in range(version, -1, -1))
    return text[:at] + "".join(added) + text[at:]


def _saves(tool: str, case: Case) -> Iterator[Save | None]:
    """Start the program and yield None. Each later step saves a version."""
    with rig.project() as root:
        path = _write_project(root, case)
        text = path.read_text("utf-8")
        path.write_text(_with_version(text, case.function, 0), "utf-8")
        with rig.running(tool, root) as program:

            def ask(version: object = "") -> None:
                print(version, file=program.stdin, flush=True)

            def answer() -> tuple[float, float]:
                line = program.stdout.readline() if program.stdout else ""
                if not line:
                    raise EOFError("the save did not land")
                seconds, kilobytes = map(float, line.split())
                return seconds, kilobytes / 1000

            yield None
            ask()
            _, peak_at_start = answer()
            for version in range(1, 1000):
                source = _with_version(text, case.function, version).encode()
                with rig.deadline(program):
                    ask()
                    before, _ = answer()
                    ask(version)
                    saved = time.perf_counter()
                    path.write_bytes(source)
                    shown, _ = answer()
                    wall = time.perf_counter() - saved
                    started = time.process_time()
                    compile(source, path, "exec")
                    compiling = time.process_time() - started
                    time.sleep(AFTER_A_SAVE)
                    ask()
                    after, peak = answer()
                yield Save(shown - before, after - before, wall, compiling, peak - peak_at_start)


def _take_turns(programs: list[tuple[str, Case]], rounds: int) -> list[list[Save]]:
    """Run all programs at once and save by turns, so that a slow minute falls on all alike."""
    with contextlib.ExitStack() as stack:
        savers = [stack.enter_context(contextlib.closing(_saves(*each))) for each in programs]
        for saver in savers:
            next(saver)
        time.sleep(SETTLE)
        turns = [[_next_save(saver) for saver in savers] for _ in range(rounds)]
    return [list(column) for column in zip(*turns, strict=True)]


def _next_save(saver: Iterator[Save | None]) -> Save:
    try:
        return next(saver, None) or FAILED
    except (EOFError, BrokenPipeError):
        return FAILED


def _median(saves: list[Save]) -> Save:
    return Save(*map(statistics.median, zip(*saves, strict=True)))


def saves(tools: list[str], rounds: int) -> None:
    for label, case in CASES.items():
        count = min(rounds, 3) if case is TABLE else rounds
        results = _take_turns([(tool, case) for tool in tools[1:]], count)
        unit = _median(results[0]).compiling
        medians = [_median(each[1:] or each) for each in results]
        for title, seconds in (
            (f"{label}, CPU", [each.cpu for each in medians]),
            ("  with what follows the switch", [each.cpu_in_all for each in medians]),
            ("  on the clock", [each.wall for each in medians]),
            ("  the first save, CPU", [each[0].cpu for each in results]),
        ):
            rig.row(
                title, *(f"{each * 1000:.0f} ms {each / unit:.2f}x" for each in (unit, *seconds))
            )
        rig.row(
            "  growth of peak memory", "", *(f"{each[-1].megabytes:.0f} MB" for each in results)
        )


def scale(tools: list[str], rounds: int) -> None:
    cases = [CONSOLE, SMALL_TABLE, *LARGER.values()]
    results = _take_turns([("rewire", case) for case in cases], min(rounds, 4))
    medians = {case: _median(each[1:] or each) for case, each in zip(cases, results, strict=True)}
    for label, case in LARGER.items():
        large, small = (
            medians[case],
            medians[SMALL_TABLE if case.module == TABLE.module else CONSOLE],
        )
        growth = large.compiling / small.compiling, large.cpu / small.cpu
        rig.row(f"{label}, CPU", f"{growth[0]:.1f}x", f"{large.cpu * 1000:.0f} ms {growth[1]:.1f}x")
