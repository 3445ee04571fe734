#!/usr/bin/env python3
"""Replay a package's commits into a running process, and compare each with a fresh start.

The exit status is 1 if a commit leaves a difference that no note of the log names.
"""

import argparse
import dataclasses
import gc
import json
import os
import statistics
import sys
import tempfile
from collections import Counter
from pathlib import Path

from history.comparison import Difference
from history.player import Outcome, Player
from history.processes import ProgramError
from history.repository import Repository

NAMES_SHOWN = 8
DIFFERENCES_PER_NAME = 3


def by_name(differences: list[Difference]) -> dict[str, list[Difference]]:
    groups: dict[str, list[Difference]] = {}
    for each in differences:
        groups.setdefault(each.names[0], []).append(each)
    return groups


def report(outcome: Outcome, verbose: bool) -> str:
    """Return a commit's line, and with `verbose` its first differences and its notes."""
    names = list(by_name(outcome.silent or outcome.named))
    codes = dict.fromkeys(note["code"] for note in outcome.notes if note["restart_helps"])
    detail = outcome.reason or ", ".join(names[:3] or codes)
    if names[3:]:
        detail += f" and {len(names) - 3} more"
    if not verbose:
        detail = detail.partition("\n")[0]
    commit = outcome.commit
    lines = [f"{commit.sha[:10]} {outcome.verdict:8} {commit.subject[:50]:50}  {detail}"]
    if verbose:
        for title, differences in (("silent", outcome.silent), ("named", outcome.named)):
            for group in list(by_name(differences).values())[:NAMES_SHOWN]:
                lines += [f"{title:6} {each}" for each in group[:DIFFERENCES_PER_NAME]]
        lines += [
            "note   [{code}] {file}:{line} {name}: {reason}".format_map(note)
            for note in outcome.notes
        ]
    return "\n    ".join(lines)


def summary(outcomes: list[Outcome]) -> dict[str, float]:
    counts = Counter(outcome.verdict for outcome in outcomes)
    seconds = [each.seconds for each in outcomes if each.seconds is not None] or [0.0]
    return {
        "commits": len(outcomes),
        "equal": counts["equal"] + counts["warning"],
        "with a warning": counts["warning"],
        "named": counts["named"],
        "silent": counts["silent"],
        "refused": counts["refused"],
        "skipped": counts["skipped"],
        "median CPU s": round(statistics.median(seconds), 2),
        "worst CPU s": round(max(seconds), 2),
    }


def parse_arguments() -> argparse.Namespace:
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("git_dir", type=Path, metavar="GIT_DIR", help="a repository, bare or not")
    parser.add_argument("package", metavar="PACKAGE", help="the name that it is imported by")
    parser.add_argument("--commits", type=int, default=50, metavar="N", help="default: 50")
    parser.add_argument("--path", metavar="SUBDIR", help="its parent, if not ., src or lib")
    parser.add_argument("--only", metavar="SHA", help="replay this commit alone")
    parser.add_argument("-v", action="store_true", help="show differences and notes")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write every outcome in full")
    parser.add_argument("--cache", type=Path, default=caches / "rewire-replay")
    options = parser.parse_args()
    if options.commits < 1:
        parser.error("--commits must be at least 1")
    return options


def replay(options: argparse.Namespace) -> list[Outcome]:
    repository = Repository(options.git_dir, options.package, options.path)
    only = options.only
    commits = repository.commit(only) if only else repository.commits(options.commits)
    if not commits:
        raise LookupError("there is no commit to replay")
    outcomes = []
    with tempfile.TemporaryDirectory(prefix="replay-") as scratch:
        for outcome in Player(repository, Path(scratch).resolve(), options.cache).play(commits):
            outcomes.append(outcome)
            if outcome.verdict != "equal":
                print(report(outcome, options.v), flush=True)
    return outcomes


def main() -> int:
    options = parse_arguments()
    gc.set_threshold(200_000)  # the graphs are large and have no cycles of their own
    try:
        outcomes = replay(options)
    except (LookupError, ProgramError) as error:
        print(f"replay.py: {error}", file=sys.stderr)
        return 2
    if options.v:
        for name, error in outcomes[-1].unimportable.items():
            print(f"left out, since it does not import: {name}: {error[:100]}")
    row = summary(outcomes)
    print(f"{'package':16}", *row, sep="  ")
    print(f"{options.package:16}", *(f"{row[title]:{len(title)}}" for title in row), sep="  ")
    if options.json:
        facts = {"summary": row, "commits": [dataclasses.asdict(each) for each in outcomes]}
        options.json.write_text(json.dumps(facts, indent=1), encoding="utf-8")
    return int(row["silent"] > 0)


if __name__ == "__main__":
    sys.exit(main())
