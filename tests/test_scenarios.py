"""The programs of fixtures/scenarios, which edit themselves while they run."""

import runpy
import sys
import tomllib

import pytest
from harness import CHECKOUT

FOLDER = CHECKOUT / "fixtures" / "scenarios"
failure = runpy.run_path(str(FOLDER / "run.py"))["failure"]

ONLY_WITH_RELINK = {"frameworks", "rescue", "running"}  # they are slow; run.py can try them without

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
    monkeypatch.setenv("PYTHONPATH", str(CHECKOUT))
    assert failure(case, "rewire", flags) == ""
