"""Measure rewire beside plain Python and jurigged, as ratios within one run.

Run it on a quiet machine, with an interpreter that has rewire's dependencies and pip. jurigged and
the libraries that are edited are downloaded into a cache folder on the first run.
"""

import argparse
import platform
from pathlib import Path

from benchmarks import batches, footprint, rig, saves, start, steady

PARTS = {
    "start": start.start,
    "growth": start.growth,
    "steady": steady.steady,
    "raising": steady.raising,
    "loops": steady.loops,
    "saves": saves.saves,
    "scale": saves.scale,
    "releases": batches.releases,
    "footprint": footprint.footprint,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of: {', '.join(PARTS)}")
    parser.add_argument("--rounds", type=int, default=9, help="runs or saves for each figure")
    parser.add_argument("--no-jurigged", action="store_true")
    parser.add_argument(
        "--commits", nargs=2, action="append", default=[], metavar=("GIT_DIR", "PACKAGE"),
        help="save a package's newest commits, as many as --rounds. Its dependencies must be there",
    )  # fmt: skip
    options = parser.parse_args()
    if unknown := sorted(set(options.parts) - PARTS.keys()):
        parser.error(f"no part named {unknown[0]}")
    tools = list(rig.LAUNCH)[: 2 if options.no_jurigged else 3]
    rig.row(
        f"CPython {platform.python_version()}, {platform.system()} {platform.machine()}", *tools
    )
    for name in options.parts or ([] if options.commits else PARTS):
        PARTS[name](tools, options.rounds)
    for git_dir, package in options.commits:
        batches.commits(tools, options.rounds, Path(git_dir), package)


if __name__ == "__main__":
    main()
