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

CASES = [
    pytest.param(case, flags, id=f"{file.stem}/{name}{''.join(flags)}")
    for file in sorted(FOLDER.glob("*.toml"))
    for name, case in tomllib.loads(file.read_text(encoding="utf-8")).items()
    for flags in ([], ["--no-relink"])
    if not (flags and (case.get("needs_relink") or file.stem in ONLY_WITH_RELINK))
]


@pytest.mark.skipif(sys.platform == "win32", reason="the runner uses process groups")
@pytest.mark.parametrize(("case", "flags"), CASES)
def test_scenario(case, flags, monkeypatch):
    for library in OPTIONAL_LIBRARIES:
        if library in str(case) and not find_spec(library):
            pytest.skip(f"{library} is not installed")
    monkeypatch.setenv("PYTHONPATH", str(CHECKOUT))
    assert failure(case, "rewire", flags) == ""
