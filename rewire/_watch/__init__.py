"""Notices saves, and delivers the files that were saved together as one batch."""

from rewire._watch.watcher import Watcher

__all__ = ["Watcher"]
