"""The programs of fixtures/scenarios, which edit themselves while they run."""

import runpy
import sys
import tomllib
from importlib.util import find_spec

import pytest
from harness import CHECKOUT

FOLDER = CHECKOUT / "fixtures" / "scenarios"
failure = runpy.run_path(str(FOLDER / "run.py"))["failure"]

# They are slow; run.py can try them without.
ONLY_WITH_RELINK = {"frameworks", "rescue", "running", "interfaces", "models"}
ONLY_WITH_RELINK |= {"servers", "hosts"}
OPTIONAL_LIBRARIES = ("debugpy", "flax", "jax", "PySide6", "textual", "torch")

ALSO_ADOPTED = {"functions", "modules", "classes"}
NOT_ADOPTED = {"closures_found_without_a_heap_search"}  # it counts the search that adopts them


def ways(kind, name, case):
    yield "rewire", [], ""
    if not (case.get("needs_relink") or kind in ONLY_WITH_RELINK):
        yield "rewire", ["--no-relink"], "--no-relink"
    if kind in ALSO_ADOPTED and name not in NOT_ADOPTED:
        yield "adopted", [], "-adopted"


CASES = [
    pytest.param(case, tool, flags, id=f"{file.stem}/{name}{suffix}")
    for file in sorted(FOLDER.glob("*.toml"))
    for name, case in tomllib.loads(file.read_text(encoding="utf-8")).items()
    for tool, flags, suffix in ways(file.stem, name, case)
]


@pytest.mark.skipif(sys.platform == "win32", reason="the runner uses process groups")
@pytest.mark.parametrize(("case", "tool", "flags"), CASES)
def test_scenario(case, tool, flags, monkeypatch):
    for library in OPTIONAL_LIBRARIES:
        if library in str(case) and not find_spec(library):
            pytest.skip(f"{library} is not installed")
    monkeypatch.setenv("PYTHONPATH", str(CHECKOUT))
    assert failure(case, tool, flags) == ""
