"""Runs the scenarios of fixtures/scenarios in one process, without threads or a watcher.

drive.py calls its `poke` wherever it waits for a reloader, and here that is `rewire.reload`.
"""

import builtins
import contextlib
import gc
import importlib.util
import io
import re
import sys
import tempfile
import tomllib
import traceback
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import rewire

HERE = Path(__file__).resolve().parent
SCENARIOS = HERE.parent.parent / "fixtures" / "scenarios"
# Pyodide's event loop is JavaScript's, which `asyncio.run` cannot wait for.
MISSING_MODULES = {"threading", "asyncio", "multiprocessing", "subprocess"}
IMPORT = re.compile(r"^ *(?:from (\w+)|import ([\w, ]+))", re.MULTILINE)
THIRD_PARTY = {"attr", "attrs", "click", "django", "marshmallow", "pandas", "pydantic"}
THIRD_PARTY |= {"pydantic_settings", "typeguard", "wtforms"}
# On 3.14 no error pauses, and a running call switches only at the head of a loop.
LEFT_OUT = {"interfaces", "models", "servers", "hosts", "frameworks", "rescue", "running"}

Case = dict[str, Any]


def cases() -> dict[str, Case]:
    files = [file for file in sorted(SCENARIOS.glob("*.toml")) if file.stem not in LEFT_OUT]
    return {
        f"{file.stem}/{name}": case
        for file in (*files, HERE / "python314.toml")
        for name, case in tomllib.loads(file.read_text(encoding="utf-8")).items()
    }


def unavailable(case: Case) -> str:
    text = "\n".join(value for value in case.values() if isinstance(value, str))
    if "../output" in text:
        return "its log in a file"
    imported = set(re.findall(r"\w+", " ".join(map("".join, IMPORT.findall(text)))))
    return ", ".join(sorted(imported & (MISSING_MODULES | THIRD_PARTY)))


def _load(name: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, SCENARIOS / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


_runner = _load("run")


def _run_main(folder: Path, relink: bool) -> None:
    drive = sys.modules["drive"] = _load("drive")
    drive.poke = rewire.reload
    drive.time = SimpleNamespace(monotonic=drive.time.monotonic, sleep=lambda seconds: None)
    with rewire.watch(folder, automatic=False, relink=relink, quiet=True):
        spec = importlib.util.find_spec("main")
        main = sys.modules["__main__"] = ModuleType("__main__")
        main.__file__ = spec.origin
        exec(spec.loader.get_code("main"), vars(main))


def failure(case: Case, relink: bool) -> str:
    """What the scenario printed if it failed, and nothing if it passed."""
    output = io.StringIO()
    launcher, built_in = sys.modules["__main__"], set(vars(builtins))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _runner.lay_out(case, folder)
        sys.path.insert(0, scratch)
        with (
            contextlib.chdir(folder),
            contextlib.redirect_stdout(output),
            contextlib.redirect_stderr(output),
        ):
            try:
                _run_main(folder, relink)
            except BaseException:
                traceback.print_exc()
        sys.path.remove(scratch)
        sys.modules["__main__"] = launcher
        for name, module in list(sys.modules.items()):
            if (getattr(module, "__file__", None) or "").startswith(scratch):
                del sys.modules[name]
        for name in vars(builtins).keys() - built_in:
            delattr(builtins, name)
        gc.collect()
    text = output.getvalue()
    return "" if text.count(_runner.DONE) == 1 else text or "it printed nothing"
