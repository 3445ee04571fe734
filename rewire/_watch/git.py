"""Tells whether git is rewriting the working tree that a file is in."""

from __future__ import annotations

import os
import time

STALE_LOCK = 30.0
"""A lock this old was left by a crash, or belongs to a commit that waits for its message."""

_locks: dict[str, str | None] = {}


def is_rewriting_tree(folders: set[str]) -> bool:
    for lock in {_index_lock(folder) for folder in folders}:
        try:
            if lock is not None and time.time() - os.stat(lock).st_mtime < STALE_LOCK:
                return True
        except OSError:
            continue
    return False


def _index_lock(folder: str) -> str | None:
    if folder not in _locks:
        marker, parent = os.path.join(folder, ".git"), os.path.dirname(folder)
        if os.path.exists(marker):
            _locks[folder] = os.path.join(folder, _git_folder(marker), "index.lock")
        else:
            _locks[folder] = None if parent == folder else _index_lock(parent)
    return _locks[folder]


def _git_folder(marker: str) -> str:
    """Return git's own folder. In a worktree or a submodule, .git is a file that names it."""
    try:
        with open(marker, "rb") as file:
            return os.fsdecode(file.readline().removeprefix(b"gitdir:").strip())
    except OSError:
        return marker
