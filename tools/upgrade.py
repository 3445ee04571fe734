#!/usr/bin/env python3
"""Upgrade real libraries in a running process, and compare that with a fresh start.

Each library is imported whole, used, overwritten with a newer release and reloaded as one batch.
Then the new release's tests run. replay.py compares the modules themselves with a fresh start.

The program follows the log twice over: it sets a `stale-global` back to None, and if the batch is
refused it drops the object at fault and saves again. upgrades/libraries.py has those remedies, the
tests that are left out, and those that conflict with kept state. The exit status is 1 if a batch
does not land, or if any other test fails that passes on a fresh start.

The conflicts are all values that the old release built at import: a registry of signatures in
toolz, two parsers in pyparsing, and in jinja2 a decorator's wrappers and its set of code objects.

These upgrades do not land. Nothing is changed, and the log gives the reason.

    bottle:0.12.25:0.13.2     adds `__weakref__` to the slots of a class with a live instance
    pyrsistent:0.18.1:0.20.0  gives a class with slots its first base, which 3.11 cannot do
    lark:1.0.0:1.2.2          adds the option -o again to a top-level ArgumentParser
    docutils:0.18.1:0.21.2    has a module that raises if recommonmark is missing
    dill                      has an import hook that raises during the reload
"""

import argparse
import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from upgrades.libraries import LIBRARIES, Library, fetch

HERE = Path(__file__).resolve().parent
PATIENCE = 900
Report = dict[str, Any]


def run(library: Library, home: Path, releases: list[str], options: argparse.Namespace) -> Report:
    """What program.py wrote, having started with the first release."""
    tag = str(sys.implementation.cache_tag)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name).resolve()
        site, project, result = scratch / "site", scratch / "project", scratch / "result.json"
        site.mkdir()
        project.mkdir()
        shutil.copytree(home / "sdist", project, dirs_exist_ok=True)
        for installed in (home / "new").iterdir():  # only the watched copy may be found
            for path in (project / installed.name, project / "src" / installed.name):
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        job = {
            "site": str(site),
            "releases": [str(home / release) for release in releases],
            "use": library.use,
            "tests": [
                "--continue-on-collection-errors",
                "--tb=native",
                *shlex.split(library.tests),
            ],
            "remedy": library.remedy,
            "result": str(result),
        }
        (scratch / "job.json").write_text(json.dumps(job), encoding="utf-8")
        paths = project, HERE.parent, options.cache / f"pytest-{tag}", home / tag
        env = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, paths)),
            "PYTHONPYCACHEPREFIX": str(options.cache / "bytecode"),
            "PYTHONHASHSEED": "0",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
        }
        env.pop("PYTHONDONTWRITEBYTECODE", None)
        command = [sys.executable, HERE / "upgrades/program.py", scratch / "job.json"]
        try:
            subprocess.run(
                command, cwd=project, env=env, input="", text=True, errors="replace",
                capture_output=True, timeout=PATIENCE, check=True,
            )  # fmt: skip
        finally:
            shutil.rmtree(options.cache / "bytecode" / scratch.relative_to(scratch.anchor), True)
        text = result.read_text(encoding="utf-8")
        return json.loads(text.replace(json.dumps(f"{site}{os.sep}")[1:-1], ""))


def fresh_start(library: Library, home: Path, options: argparse.Namespace) -> Report:
    """It does not depend on rewire, so it is kept."""
    script = (HERE / "upgrades/program.py").read_bytes()
    recipe = repr((library.use, library.tests, sys.version, script))
    kept = home / f"fresh-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.json"
    if not kept.exists():
        kept.write_text(json.dumps(run(library, home, ["new"], options)), encoding="utf-8")
    return json.loads(kept.read_text(encoding="utf-8"))


def check(library: Library, options: argparse.Namespace) -> bool:
    title = f"{library.name} {library.old} to {library.new}"
    try:
        home = fetch(library, options.cache)
        fresh, live = (
            fresh_start(library, home, options),
            run(library, home, ["old", "new"], options),
        )
    except subprocess.SubprocessError as error:
        print(f"{title}: {error}\n{str(getattr(error, 'stderr', ''))[-3000:]}", flush=True)
        return False
    if failure := live["reload"]["failure"]:
        place = f"{failure['file']}:{failure['line']}"
        print(
            f"{title}: NOT APPLIED, {place}: {failure['reason']}\n{failure['traceback']}",
            flush=True,
        )
        return False
    notes = live["reload"]["notes"]
    named = {word for note in notes for word in re.findall(r"\w+", note["name"])}
    passing = [
        test for test, outcome in fresh["outcomes"].items() if outcome == "passed" and "::" in test
    ]
    # A parameter may be the time or a folder, so that its test has another id in each run.
    ran = {test.partition("[")[0] for test in live["outcomes"]}
    failing = [test for test, outcome in live["outcomes"].items() if outcome != "passed"]
    failing = [test for test in passing if test in failing or test.partition("[")[0] not in ran]
    faults = [test for test in failing if not library.excuses(test, named)]
    lines = [
        f"{title:36}{len(passing):6} pass fresh{len(failing):4} fail ({len(faults)} unexplained)"
        f"{len(notes):4} notes{live['reload']['seconds']:6.1f} s",
        *(f"FAILED {test}" for test in faults[:10]),
    ]
    if not passing:
        lines.append("no test passes on a fresh start, so this proves nothing")
    if options.v:
        lines += [live["details"].get(test, "it did not run")[-600:] for test in faults[:4]]
    if options.v > 1:
        lines += ["{file}:{line} {name}: {reason}".format_map(note) for note in notes]
    print("\n    ".join(lines), flush=True)
    return not faults and "rewire" not in named and bool(passing)


def library_named(text: str) -> Library:
    known = {library.name.lower(): library for library in LIBRARIES}
    if text.lower() in known:
        return known[text.lower()]
    if text.count(":") != 2:
        raise argparse.ArgumentTypeError(f"give NAME:OLD:NEW, or one of {', '.join(known)}")
    return Library(*text.split(":"))


def main() -> int:
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "libraries", nargs="*", type=library_named, metavar="LIBRARY",
        help="a listed library, or any other as NAME:OLD:NEW; all listed ones by default",
    )  # fmt: skip
    parser.add_argument("-j", type=int, default=os.cpu_count(), help="how many run at once")
    parser.add_argument("-v", action="count", default=0, help="show failures; twice, the log too")
    parser.add_argument("--cache", type=Path, default=caches / "rewire-upgrade")
    options = parser.parse_args()
    options.cache = options.cache.resolve()
    with ThreadPoolExecutor(options.j) as pool:
        results = list(pool.map(lambda each: check(each, options), options.libraries or LIBRARIES))
    print(f"{sum(results)} of {len(results)} upgrades are right")
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
