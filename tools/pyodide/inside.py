"""What check.mjs runs in Pyodide: the rewriter on the standard library, and the scenarios."""

import argparse
import sys
import zipfile

import scenarios
from invisibility.verifier import verify

PARTS = "rewrite", "scenarios"


def check_rewriting(options: argparse.Namespace) -> int:
    with zipfile.ZipFile(next(path for path in sys.path if path.endswith(".zip"))) as archive:
        names = [name for name in archive.namelist() if name.endswith(".py") and options.k in name]
        results = [verify(archive.read(name), name) for name in names]
    faults = [fault for _, found in results for fault in found]
    objects = sum(count for count, _ in results)
    summary = f"rewrite: {len(names)} files, {objects} code objects, {len(faults)} faults"
    print(*faults, summary, sep="\n")
    return len(faults)


def check_scenarios(options: argparse.Namespace) -> int:
    ran = failed = 0
    for name, case in scenarios.cases().items():
        if options.k not in name:
            continue
        if need := scenarios.unavailable(case):
            print(f"skip {name}: it needs {need}")
            continue
        for relink in (True,) if case.get("needs_relink") else (True, False):
            ran += 1
            if text := scenarios.failure(case, relink):
                failed += 1
                print(f"FAIL {name}{'' if relink else ' without relink'}\n{text}")
    print(f"scenarios: {ran} runs, {failed} failed")
    return failed


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="check.mjs", description=__doc__)
    parser.add_argument("parts", nargs="*", choices=PARTS, help="both by default")
    parser.add_argument("-k", default="", help="only files and scenarios whose name holds this")
    try:
        options = parser.parse_args(arguments)
    except SystemExit as end:  # Pyodide would show it as a crash
        return end.code
    print("Python", sys.version)
    checks = {"rewrite": check_rewriting, "scenarios": check_scenarios}
    return int(sum(checks[part](options) for part in options.parts or PARTS) > 0)
