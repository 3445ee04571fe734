"""The CPU time of saving a real commit or a whole release, beside that of starting again."""

import statistics
import subprocess
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from history.repository import Checkout, Repository

from benchmarks import rig

PATIENCE = 120
RELEASES = {"pypdf": ("4.3.1", "5.1.0"), "redis": ("5.0.8", "5.2.1")}

# It imports every module of the package, and reloads for each line of changed files that it reads.
PROGRAM = """\
import importlib, os, sys, time, warnings
tool, package = sys.argv[1:]
del sys.argv[1:]
answers = os.fdopen(os.dup(1), "w")
os.dup2(2, 1)
warnings.simplefilter("ignore")
if tool == "rewire":
    import rewire
    rewire.watch(automatic=False, quiet=True)
elif tool == "jurigged":
    from jurigged.register import registry
    registry.auto_register(filter=lambda path: path.startswith(os.getcwd()))
def import_all():
    files = (os.path.join(top, name) for top, _, names in os.walk(package) for name in names)
    for file in sorted(file for file in files if file.endswith(".py") and "__main__" not in file):
        try:
            importlib.import_module(file[:-3].replace(os.sep, ".").removesuffix(".__init__"))
        except BaseException:  # it is for another platform, or needs an extra
            pass
import_all()
print(time.process_time(), True, file=answers, flush=True)
for line in sys.stdin:
    importlib.invalidate_caches()
    started, landed = time.process_time(), True
    if tool == "rewire":
        landed = rewire.reload().landed
    else:
        for file in line.split():
            try:
                if known := registry.get(os.path.abspath(file)):
                    known.refresh()
            except Exception:
                landed = False
    seconds = time.process_time() - started
    import_all()
    print(seconds, landed, file=answers, flush=True)
os._exit(0)
"""

Edit = Callable[[], Iterable[str]]
"""Writes files, and returns their paths."""


def _run(tool: str, root: Path, package: str, edits: Iterable[Edit] = ()) -> list[float | None]:
    """Return the seconds of the start and of each edit. None stands for one that failed."""
    command, pipe = [sys.executable, "-c", PROGRAM, tool, package], subprocess.PIPE
    with subprocess.Popen(
        command, cwd=root, env=rig.environment(tool) | {"HOME": str(root)},
        stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True,
    ) as program:  # fmt: skip

        def answer() -> float | None:
            assert program.stdout
            with rig.deadline(program, PATIENCE):
                seconds, _, landed = program.stdout.readline().strip().partition(" ")
            if not landed:
                program.wait()
            return float(seconds) if landed == "True" else None

        times = [answer()]
        for edit in edits:
            files = edit()
            if program.poll() is None:
                print(*files, file=program.stdin, flush=True)
            times.append(answer())
    return times


def _start(root: Path, package: str, *, cold: bool) -> float:
    times = []
    for _ in range(4):
        if cold:
            rig.drop_caches(root)
        times += _run("python", root, package)
    return statistics.median(filter(None, times[1:]))


def _cell(seconds: float | None, unit: float) -> str:
    return "failed" if seconds is None else f"{seconds:.2f} s {seconds / unit:.2f}x"


def releases(tools: list[str], rounds: int) -> None:
    for package, (old, new) in RELEASES.items():
        with rig.project() as root:

            def upgrade(root: Path = root, package: str = package, new: str = new) -> list[str]:
                rig.add_release(root, package, new)
                return [str(path.relative_to(root)) for path in sorted(root.rglob("*.py"))]

            times = []
            for tool in tools[1:]:
                rig.add_release(root, package, old)
                times.append(_run(tool, root, package, [upgrade])[1])
            cold = _start(root, package, cold=True)
        label = f"{package} {old} to {new}, beside a start with no caches"
        rig.row(label, *(_cell(each, cold) for each in (cold, *times)))


def commits(tools: list[str], rounds: int, git_dir: Path, package: str) -> None:
    repository = Repository(git_dir, package, None)
    newest = repository.commits(rounds)
    results = []
    with rig.project() as root:
        checkout = Checkout(repository, root)
        for tool in tools[1:]:
            checkout.move_to(newest[0].parent)
            edits = [partial(checkout.move_to, commit.sha) for commit in newest]
            results.append(_run(tool, root, package, edits)[1:])
        warm = _start(root, package, cold=False)
    label = f"{len(newest)} commits of {package}, beside a warm start: the median"
    for title, pick in (label, statistics.median), ("  the worst", max):
        picked = (pick(list(filter(None, each)) or [0.0]) for each in results)
        rig.row(title, *(_cell(each, warm) for each in (warm, *picked)))
    rig.row("  failed", "", *(str(each.count(None)) for each in results))
