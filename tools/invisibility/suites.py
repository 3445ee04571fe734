"""Test suites that others wrote, each run plainly and under `rewire run`."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parent.parent
STDLIB = Path(os.__file__).parent
PATIENCE = 900

LANGUAGE = """
    scope super generators coroutines asyncgen dataclasses enum grammar patma listcomps setcomps
    dictcomps genexps type_params type_aliases type_annotations named_expressions yield_from with
    contextlib_async exceptions exception_group except_star exception_variations raise class descr
    decorators funcattrs keywordonlyarg positional_only_arg extcall call property abc frame gc
    traceback sys_settrace sys_setprofile monitoring bdb pdb cprofile
"""
MODULES = """
    argparse ast calendar configparser contextlib copy dataclasses difflib fractions graphlib
    ipaddress json optparse pprint shlex string textwrap tomllib
"""
# The requirement, the folder that holds the package, and what its tests need.
LIBRARIES = {
    "click": ("click==8.1.8", "src", []),
    "jinja2": ("jinja2==3.1.6", "src", ["markupsafe", "trio"]),
    "toolz": ("toolz==1.0.0", ".", []),
}
PYTEST = "pytest==8.3.5"


@dataclass
class Suite:
    """A test suite, and how to run it."""

    name: str
    arguments: list[str]
    must_be_rewritten: str
    copies: list[Path] = field(default_factory=list)
    watch: list[Path] = field(default_factory=list)
    path: list[Path] = field(default_factory=list)


def _in_stdlib(name: str) -> Path | None:
    return next((path for path in (STDLIB / name, STDLIB / f"{name}.py") if path.exists()), None)


def language_suites() -> Iterator[Suite]:
    for name in LANGUAGE.split():
        if tests := _in_stdlib(f"test/test_{name}"):
            module = f"test.test_{name}"
            yield Suite(f"test_{name}", ["unittest", module], module, watch=[tests])


def module_suites() -> Iterator[Suite]:
    for name in MODULES.split():
        module, tests = _in_stdlib(name), _in_stdlib(f"test/test_{name}")
        if module and tests:
            yield Suite(name, ["unittest", f"test.test_{name}"], name, [module], [tests])


def library_suite(name: str, cache: Path) -> Suite:
    requirement, source, needs = LIBRARIES[name]
    home = cache / f"{requirement.replace('==', '-')}-{sys.implementation.cache_tag}"
    if not home.exists():
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            _pip("download", "--no-deps", "--no-binary", name, "--dest", scratch, requirement)
            with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
                archive.extractall(Path(scratch, "home/sdist"), filter="data")
            _pip("install", "--target", f"{scratch}/home/needs", PYTEST, *needs)
            Path(scratch, "home").rename(home)
    [tree] = (home / "sdist").iterdir()
    return Suite(name, ["pytest"], name, list(tree.iterdir()), path=[Path(source), home / "needs"])


def _pip(*arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "pip", "--quiet", *arguments], check=True)


def run(suite: Suite, under_rewire: bool, cache: Path) -> dict[str, Any]:
    """Run a suite and return what outcomes.py wrote. A run that dies has that as its outcome."""
    with tempfile.TemporaryDirectory() as scratch:
        project, result = Path(scratch, "project"), Path(scratch, "result.json")
        project.mkdir()
        for path in (HERE / "outcomes.py", *suite.copies):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, project / path.name)
        launch = ["-m", "rewire", "run", *(f"--watch={path}" for path in suite.watch)]
        command = [sys.executable, *launch * under_rewire, "outcomes.py", result, *suite.arguments]
        env = os.environ | {
            "PYTHONPATH": os.pathsep.join(str(project / path) for path in (*suite.path, CHECKOUT)),
            "PYTHONPYCACHEPREFIX": str(cache / "bytecode"),
            "PYTHONHASHSEED": "0",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        }
        env.pop("PYTHONDONTWRITEBYTECODE", None)
        try:
            ended = subprocess.run(
                command, cwd=project, env=env, input=b"", capture_output=True, timeout=PATIENCE
            )
            reason = f"exit status {ended.returncode}\n{ended.stderr.decode(errors='replace')}"
        except subprocess.TimeoutExpired:
            reason = f"still running after {PATIENCE} seconds"
        shutil.rmtree(
            cache / "bytecode" / project.parent.resolve().relative_to(project.anchor), True
        )
        if result.exists():
            return json.loads(result.read_text(encoding="utf-8"))
        return {"outcomes": {suite.name: "died"}, "details": {suite.name: reason}, "rewritten": []}
