#!/usr/bin/env python3
"""Show that rewire is invisible until an edit, on the interpreter that runs this.

rewrite    rewrite and verify every file of the standard library
language   CPython's language, tracing and debugger tests, as watched files
modules    watched copies of standard modules, with their tests
libraries  the suites of click, Jinja2 and toolz, downloaded on first use
torch      the graphs of torch.compile, torch.export and TorchScript, if torch is installed
"""

import argparse
import os
import sys
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

sys.path.insert(1, str(Path(__file__).resolve().parent.parent))

from invisibility import suites, torch_graphs
from invisibility.expected import may_differ
from invisibility.verifier import verify

PARTS = "rewrite", "language", "modules", "libraries", "torch"


def verify_file(path: Path) -> tuple[int, list[str]]:
    return verify(path.read_bytes(), str(path))


def check_rewriting(options: argparse.Namespace) -> int:
    files = sorted(
        path
        for path in suites.STDLIB.rglob("*.py")
        if "site-packages" not in path.parts and options.k in str(path)
    )
    with ProcessPoolExecutor(options.j) as pool:
        results = [result for result in pool.map(verify_file, files, chunksize=8) if result[0]]
    faults = [fault for _, found in results for fault in found]
    objects = sum(count for count, _ in results)
    summary = f"rewrite: {len(results)} files, {objects} code objects, {len(faults)} faults"
    print(*faults, summary, sep="\n", flush=True)
    return len(faults)


def compare(suite: suites.Suite, options: argparse.Namespace) -> tuple[int, int, list[str]]:
    """How many tests ran, how many differ because they inspect bytecode, and the faults."""
    plain, watched = (suites.run(suite, under, options.cache) for under in (False, True))
    before, after = plain["outcomes"], watched["outcomes"]
    differing = {test for test in before | after if before.get(test) != after.get(test)}
    unexpected = sorted(test for test in differing if not may_differ(test))
    faults = []
    for test in unexpected:
        faults.append(f"{test}: {before.get(test)} plainly, {after.get(test)} under rewire")
        if options.v:
            faults[-1] += "\n" + (plain["details"] | watched["details"]).get(test, "")[-3000:]
    if not any(
        f"{name}.".startswith(f"{suite.must_be_rewritten}.") for name in watched["rewritten"]
    ):
        faults.append(f"{suite.must_be_rewritten} was not rewritten")
    passed = sum(outcome == "passed" for outcome in before.values())
    if passed < len(before) / 2 or not passed:
        faults.append(f"{suite.name} proves nothing: most of it does not pass plainly")
    line = f"{suite.name:28}{len(before):6} tests{passed:6} pass plainly{len(differing):4} differ"
    print("\n    ".join((line, *faults)), flush=True)
    return len(before), len(differing) - len(unexpected), faults


def check_suites(part: str, found: Iterable[suites.Suite], options: argparse.Namespace) -> int:
    chosen = [suite for suite in found if options.k in suite.name]
    if not chosen and not options.k:
        sys.exit(f"{part}: this Python was installed without its `test` package")
    with ThreadPoolExecutor(options.j) as pool:
        results = list(pool.map(lambda suite: compare(suite, options), chosen))
    tests, excused = (sum(result[column] for result in results) for column in (0, 1))
    faults = sum(len(result[2]) for result in results)
    print(
        f"{part}: {len(chosen)} suites, {tests} tests, {excused} inspect bytecode, {faults} faults"
    )
    return faults


def check_torch(options: argparse.Namespace) -> int:
    if not find_spec("torch"):
        print("torch: it is not installed, so nothing was compared")
        return int("torch" in options.parts)
    cases, faults = torch_graphs.compare(options.k, options.j)
    print(*faults, f"torch: {cases} cases, with and without rescue, {len(faults)} faults", sep="\n")
    return len(faults)


def main() -> int:
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="all of them by default")
    parser.add_argument("-k", default="", help="only files and suites whose name holds this text")
    parser.add_argument("-j", type=int, default=os.cpu_count(), help="how many run at once")
    parser.add_argument("-v", action="store_true", help="show how each differing test failed")
    parser.add_argument("--cache", type=Path, default=caches / "rewire-invisible")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is named {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    options.cache = options.cache.resolve()
    options.cache.mkdir(parents=True, exist_ok=True)
    libraries = (name for name in suites.LIBRARIES if options.k in name)
    found = {
        "language": suites.language_suites(),
        "modules": suites.module_suites(),
        "libraries": (suites.library_suite(name, options.cache) for name in libraries),
    }
    others = {"rewrite": check_rewriting, "torch": check_torch}
    faults = sum(
        check_suites(part, found[part], options) if part in found else others[part](options)
        for part in options.parts or PARTS
    )
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
