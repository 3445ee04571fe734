"""Projects to measure, and the ways to run them."""

import contextlib
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
JURIGGED = "jurigged==0.6.1"
LAUNCH = {"python": [], "rewire": ["-m", "rewire", "run", "-q"], "jurigged": ["-m", "jurigged"]}
REAL_CODE = ("rich", "pygments", "markdown_it", "mdurl")

RENDER = '''\
import io
from rich.console import Console
from rich.markdown import Markdown
from rich.table import Table

TEXT = """
# A title
Some *words*, a [link](target) and `code`.

- one
- two

```python
def area(width, height=1):
    return [width * height for _ in range(3)]
```
""" * 5


def render():
    console = Console(file=io.StringIO(), width=80, force_terminal=True)
    console.print(Markdown(TEXT))
    table = Table("number", "square")
    for number in range(20):
        table.add_row(str(number), str(number * number))
    console.print(table)
'''

UNIT = '''\
LIMIT_{n} = {n}


class Store{n}:
    """Keeps things, up to a limit."""

    def __init__(self, name, limit=LIMIT_{n}):
        self.name = name
        self.limit = limit
        self.items = {{}}

    def put(self, key, value):
        if len(self.items) >= self.limit:
            raise ValueError(f"{{self.name}} holds no more than {{self.limit}} things")
        self.items[key] = value

    def total(self):
        result = 0
        for key, value in self.items.items():
            if not key.startswith("_"):
                result += value
        return result


def describe_{n}(store, *, verbose=False):
    """One line about a store."""
    words = [store.name, str(store.total())]
    if verbose:
        words.extend(sorted(store.items))
    return " ".join(words)


'''


def module_of(lines: int) -> str:
    return "".join(UNIT.format(n=n) for n in range(max(round(lines / UNIT.count("\n")), 1)))


@contextlib.contextmanager
def project() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder).resolve()


def add_real_code(root: Path) -> None:
    for name in REAL_CODE:
        spec = importlib.util.find_spec(name)
        assert spec and spec.origin, f"{name} comes with rich"
        shutil.copytree(
            Path(spec.origin).parent, root / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    (root / "work.py").write_text(RENDER)


def add_many_modules(root: Path, count: int) -> str:
    """Write modules of about 100 lines, 50 to a package. Return the code that imports them."""
    names = [f"package{n // 50}.module{n}" for n in range(count)]
    for name in names:
        path = root / (name.replace(".", "/") + ".py")
        path.parent.mkdir(exist_ok=True)
        (path.parent / "__init__.py").touch()
        # Names of its own, since equal ones would be shared and flatter nobody's memory.
        path.write_text(module_of(100).replace("Store", f"Store{path.stem[6:]}x"))
    return "".join(f"import {name}\n" for name in names)


def drop_caches(root: Path) -> None:
    for folder in list(root.rglob("__pycache__")):
        shutil.rmtree(folder)


@cache
def installed(requirement: str, *options: str) -> Path:
    """Return a folder into which pip has put a requirement."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = caches / "rewire-bench" / f"{requirement}-{sys.implementation.cache_tag}"
    if not folder.exists():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--target", str(folder)]
        subprocess.run([*pip, *options, requirement], check=True)
    return folder


def add_release(root: Path, package: str, version: str) -> None:
    """Put a release of a package into a project, in the place of any other."""
    shutil.rmtree(root / package, ignore_errors=True)
    shutil.copytree(
        installed(f"{package}=={version}", "--no-deps", "--no-compile") / package,
        root / package,
        copy_function=shutil.copy,
    )


def environment(tool: str) -> dict[str, str]:
    extra = installed(JURIGGED) if tool == "jurigged" else CHECKOUT
    variables = os.environ | {"PYTHONPATH": str(extra), "PYTHONHASHSEED": "0"}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    return variables


def run(tool: str, root: Path) -> None:
    command = [sys.executable, *LAUNCH[tool], "main.py"]
    subprocess.run(
        command, cwd=root, env=environment(tool), check=True, input=b"", stdout=subprocess.DEVNULL
    )


@contextlib.contextmanager
def running(tool: str, root: Path) -> Iterator[subprocess.Popen[str]]:
    """The program, once it has printed its first line."""
    command = [sys.executable, *LAUNCH[tool], "main.py"]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command, cwd=root, env=environment(tool), stdin=pipe, stdout=pipe, text=True
    ) as program:
        try:
            assert program.stdout and program.stdout.readline(), "the program did not start"
            yield program
        finally:
            program.kill()


@contextlib.contextmanager
def deadline(program: subprocess.Popen[str], seconds: float = 60) -> Iterator[None]:
    timer = threading.Timer(seconds, program.kill)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def row(figure: str, *cells: str) -> None:
    print(f"{figure:58}" + "".join(f"{cell:>20}" for cell in cells), flush=True)
