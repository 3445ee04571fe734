"""Measure rewire beside plain Python and jurigged, as ratios within one run.

Run it on a quiet machine, with an interpreter that has rewire's dependencies and pip. jurigged is
downloaded into a cache folder on the first run.
"""

import argparse
import platform

from benchmarks import footprint, latency, rig, start, steady

PARTS = {
    "start": start.start,
    "growth": start.growth,
    "steady": steady.steady,
    "raising": steady.raising,
    "loops": steady.loops,
    "latency": latency.latency,
    "footprint": footprint.footprint,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"some of: {', '.join(PARTS)}")
    parser.add_argument("--rounds", type=int, default=9, help="runs or saves for each figure")
    parser.add_argument("--no-jurigged", action="store_true")
    options = parser.parse_args()
    if unknown := sorted(set(options.parts) - PARTS.keys()):
        parser.error(f"no part named {unknown[0]}")
    tools = list(rig.LAUNCH)[: 2 if options.no_jurigged else 3]
    rig.row(
        f"CPython {platform.python_version()}, {platform.system()} {platform.machine()}", *tools
    )
    for name in options.parts or PARTS:
        PARTS[name](tools, options.rounds)


if __name__ == "__main__":
    main()
