"""tools/replay.py tells a commit that follows from one that is named and one that is missed."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from harness import CHECKOUT

pytestmark = pytest.mark.skipif(
    not (hasattr(os, "fork") and shutil.which("git")), reason="it needs fork and git"
)

SOURCE = """
import pathlib
def price(): return 1
TABLE = {"tea": price()}
def load(): return print(end="") or ["small"]
MODEL = load()
TEXT = pathlib.Path(__file__).with_name("data" + ".txt").read_text()
"""
COMMITS = [
    ("return 1", "return 2", "a"),
    ("small", "large", "a"),
    ("return 2", "return 3", "b"),  # no reload finds a data file whose name is computed
]


def test_verdicts(tmp_path):
    package = tmp_path / "history/shop"
    package.mkdir(parents=True)

    def git(*arguments):
        settings = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        subprocess.run(["git", *settings, *arguments], cwd=package.parent, check=True)

    git("init", "-q")
    source = SOURCE
    for old, new, data in [("", "", "a"), *COMMITS]:
        source = source.replace(old, new)
        (package / "__init__.py").write_text(source)
        (package / "data.txt").write_text(data)
        git("add", ".")
        git("commit", "-qm", "Edit")
    report = tmp_path / "report.json"
    options = ["--cache", tmp_path / "cache", "--json", report]
    command = [sys.executable, CHECKOUT / "tools/replay.py", package.parent, "shop", *options]
    assert subprocess.run(command, capture_output=True).returncode == 1
    commits = json.loads(report.read_text())["commits"]
    assert [each["verdict"] for each in commits] == ["equal", "named", "silent"]
    assert [each["names"] for each in commits[2]["silent"]] == [["shop:TEXT"]]
