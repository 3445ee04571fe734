"""Finds the modules of a server that can be imported once, before the fork of each run. Linux only.

A module is safe if importing it needs nothing of the project, reads no environment variable that
the program sets, and leaves no thread or open file. A throwaway fork tries that out.
"""

import _thread
import contextlib
import hashlib
import importlib
import marshal
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

from rewire._model import raw
from rewire._own_imports import is_ours
from rewire._own_imports.shadows import SITE_FOLDERS, STDLIB

_MOST_TRIES = 4
_LONGEST_TRY = 120  # seconds
# What a run would otherwise import at its start, or at its first save.
_OWN_MODULES = (
    *("_remote.start", "_watch.watcher", "_watch.watch_loop", "_apply.batch", "_diagnose"),
    *("_extension.participant", "_extension.module_steps", "extension", "_log.layout"),
)

_variables_read: dict[str, str | None] = {}
"""What the preloaded modules have found in the environment."""


class _Unsafe(BaseException):
    """Stops an import past any `except Exception`."""


def describe_run() -> bytes:
    """Return the installed modules that this run has imported, in order, with its environment."""
    files = {
        name: file
        for name, module in list(sys.modules.items())
        if type(file := raw.own_dict(module).get("__file__")) is str and _is_installed(file)
        if type(name) is str and not (is_ours(name) or name.startswith("__"))
    }
    # A library that patches the standard one, as gevent does, has to come before all others.
    is_patched = not raw.is_exactly(time.sleep, type(len))
    variables = {name: _digest(value) for name, value in os.environ.items()}
    return marshal.dumps(({} if is_patched else files, variables))


def has_other_variables() -> bool:
    """Tell whether the program has set a variable that a preloaded module had already read."""
    return any(os.environ.get(name) != value for name, value in _variables_read.items())


def installation_stamp() -> dict[str, int]:
    """Return what changes when a package is installed, upgraded or removed."""
    folders = (each for each in sys.path if os.path.basename(each) in SITE_FOLDERS)
    stamp = {}
    for folder in filter(os.path.isdir, folders):
        with os.scandir(folder) as entries:
            for entry in entries:  # a first import changes the folder's own time, with its cache
                if entry.name != "__pycache__":
                    is_metadata = entry.name.endswith((".dist-info", ".egg-info"))
                    stamp[entry.path] = entry.stat().st_mtime_ns if is_metadata else 0
    return stamp


def preload_in_steps(description: bytes, is_watched: Callable[[str], bool]) -> Iterator[int]:
    """Import what is safe of a run's modules. After each slow step, yield how many it imported."""
    for name in _OWN_MODULES:
        importlib.import_module(f"rewire.{name}")
    files, environment = marshal.loads(description)
    wanted = [name for name in files if name not in sys.modules]
    unsafe: set[str] = set()

    def is_allowed(name: str, file: str) -> bool:
        is_the_same = files.get(name, file) == file
        return name not in unsafe and is_the_same and _is_installed(file) and not is_watched(file)

    for _ in range(_MOST_TRIES):
        yield 0
        failed = _in_a_fork(lambda: _failures(wanted, environment, is_allowed))
        if failed is None:
            return
        if not failed:
            break
        unsafe.update(failed)
        wanted[:] = [name for name in wanted if name not in unsafe]
    else:
        return
    yield 0
    with _noting_variables(lambda name, value: _variables_read.setdefault(name, value)):
        for name in wanted:
            importlib.import_module(name)
    yield len(wanted)


def _digest(value: str | None) -> str | None:
    """Stand in for a variable's value, which may be a secret and goes through a file."""
    return None if value is None else hashlib.sha256(os.fsencode(value)).hexdigest()


def _is_installed(file: str) -> bool:
    return file.startswith(STDLIB) or not set(file.split(os.sep)).isdisjoint(SITE_FOLDERS)


def _in_a_fork(work: Callable[[], list[str]]) -> list[str] | None:
    reading, writing = os.pipe()
    if not (child := _fork()):
        try:
            signal.alarm(_LONGEST_TRY)  # type: ignore[attr-defined, unused-ignore]
            for stream in (0, 1, 2):
                os.dup2(os.open(os.devnull, os.O_RDWR), stream)
            with open(writing, "wb") as pipe:
                marshal.dump(work(), pipe)
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading, "rb") as pipe:
        try:
            result: list[str] | None = marshal.load(pipe)
        except (EOFError, ValueError):
            result = None
    os.waitpid(child, 0)
    return result


def _fork() -> int:
    import warnings

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # about the pools of numeric libraries
        return int(os.fork())  # type: ignore[attr-defined, unused-ignore]


def _failures(
    names: Sequence[str], environment: Mapping[str, str], is_allowed: Callable[[str, str], bool]
) -> list[str]:
    """Import modules, and return those that turn out to be unsafe."""
    stops = 0

    def stop_unless(condition: bool) -> None:
        nonlocal stops
        if not condition:
            stops += 1
            raise _Unsafe

    class Guard:
        """Stops an import that is not allowed, and leaves the others to the usual finders."""

        @staticmethod
        def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
            spec = None if name in sys.builtin_module_names else PathFinder.find_spec(name, path)
            if spec and spec.origin:
                stop_unless(is_allowed(name, spec.origin))
            return None

    sys.meta_path.insert(0, Guard)
    failed = []
    with _noting_variables(
        lambda name, value: stop_unless(environment.get(name) == _digest(value))
    ):
        for name in (name for name in names if name not in sys.modules):
            known, held, earlier_stops = set(sys.modules), _resources(), stops
            try:
                importlib.import_module(name)
            except BaseException:
                failed.append(name)
                is_clean = True
            else:
                is_clean = stops == earlier_stops  # or it has swallowed one
            if not is_clean or _holds_more_than(held):
                failed += sys.modules.keys() - known
    return failed


def _resources() -> tuple[int, int, int]:
    files, threads = (len(os.listdir(f"/proc/self/{kind}")) for kind in ("fd", "task"))
    return _thread._count(), files, threads


def _holds_more_than(before: tuple[int, int, int]) -> bool:
    if _resources()[2] > before[2]:  # a pool that is built for forking ends its threads at one
        os.waitpid(_fork() or os._exit(0), 0)
    return any(now > then for now, then in zip(_resources(), before, strict=True))


@contextlib.contextmanager
def _noting_variables(note: Callable[[str, str | None], object]) -> Iterator[None]:
    """Call a function with each environment variable that the block reads, set or not."""
    kind: Any = type(os.environ)
    read = kind.__getitem__

    def noting(environment: Any, name: Any) -> Any:
        try:
            value = read(environment, name)
        except KeyError:
            note(os.fsdecode(name), None)
            raise
        note(os.fsdecode(name), os.fsdecode(value))
        return value

    kind.__getitem__ = noting
    try:
        yield
    finally:
        kind.__getitem__ = read
