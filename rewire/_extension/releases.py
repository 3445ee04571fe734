"""Finds out which release of a library the program has imported, without running its code."""

from __future__ import annotations

import os
import sys


def release_of(package: str, distribution: str) -> str | None:
    """Return the version of an imported package, or None if it does not show."""
    names = getattr(sys.modules.get(package), "__dict__", {})
    if type(version := names.get("__version__")) is str:
        return version
    # Others ask `importlib.metadata` on demand, which is far too slow, and some then warn.
    try:
        neighbours = os.listdir(os.path.dirname(os.path.dirname(names["__file__"])))
    except (KeyError, OSError, TypeError):
        return None
    prefix = distribution.lower() + "-"
    versions = [
        name.rpartition(".")[0].split("-")[1]
        for name in neighbours
        if name.endswith((".dist-info", ".egg-info")) and name.lower().startswith(prefix)
    ]
    return max(versions, key=_numbers, default=None)  # an upgrade may leave the old folder behind


def is_older(version: str, than: str) -> bool:
    """Compare release numbers. A version without any, such as `0+unknown`, is not older."""
    numbers, oldest = _numbers(version), _numbers(than)
    return any(numbers) and numbers + [0] * len(oldest) < oldest


def _numbers(version: str) -> list[int]:
    digits = version[: len(version) - len(version.lstrip("0123456789."))]
    return [int(part) for part in digits.split(".") if part]
