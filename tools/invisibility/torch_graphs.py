"""Runs torch_cases.py plainly and under rewire, and compares what torch has made of each case."""

import difflib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from invisibility.suites import CHECKOUT, HERE, PATIENCE

LAUNCHERS = {
    "plainly": [],
    "under rewire": ["-m", "rewire", "run"],
    "with --rescue": ["-m", "rewire", "run", "--rescue"],
}


def results_of(launcher: list[str], wanted: str) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copy(HERE / "torch_cases.py", scratch)
        env = os.environ | {"PYTHONPATH": str(CHECKOUT), "OMP_NUM_THREADS": "1"}
        command = [sys.executable, *launcher, "torch_cases.py", "results.json", wanted]
        subprocess.run(command, cwd=scratch, env=env, input=b"", timeout=PATIENCE, check=True)
        return json.loads(Path(scratch, "results.json").read_text().replace(scratch, ""))


def compare(wanted: str, workers: int) -> tuple[int, list[str]]:
    """Return the number of cases, and a text for each difference."""
    with ThreadPoolExecutor(workers) as pool:
        plain, *others = pool.map(lambda each: results_of(each, wanted), LAUNCHERS.values())
    del plain["is rewritten"]
    faults = []
    for label, results in zip(list(LAUNCHERS)[1:], others, strict=True):
        if results.pop("is rewritten") != "True":
            faults.append(f"the cases were not rewritten {label}")
        for name, text in plain.items():
            lines = text.splitlines(), results[name].splitlines()
            if diff := list(difflib.unified_diff(*lines, "plainly", label, lineterm="")):
                faults.append("\n    ".join([f"{name}:", *diff]))
    return len(plain), faults
