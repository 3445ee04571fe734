"""Foresees `sys.path[0]`, which Python sets only after `sitecustomize` has run."""

import os
import sys


class as_the_program_will_have_it:
    """Puts that entry in for a block, so that our imports leave the program's own modules free."""

    def __enter__(self) -> None:
        self._before = sys.path[:]
        if not sys.flags.safe_path:
            sys.path.insert(0, _first_entry())

    def __exit__(self, *error: object) -> None:
        sys.path[:] = self._before


def _first_entry() -> str:
    target = sys.argv[0]
    if target in ("", "-", "-c", "-m"):
        return ""
    return target if os.path.isdir(target) else os.path.dirname(os.path.realpath(target))
