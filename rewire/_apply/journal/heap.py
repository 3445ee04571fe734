"""Searches of the heap, which also see the objects that the program has frozen."""

import gc
import operator
import sys
from itertools import repeat
from typing import Any


class Heap:
    """Lists every object that the collector tracks, at most once in a batch.

    The collector shows no frozen object, and can only thaw and freeze all of them together.
    """

    def __init__(self) -> None:
        self._objects: list[Any] | None = None
        self._has_thawed = False
        self._has_collected = False

    def objects(self) -> list[Any]:
        if self._objects is None:
            if not self._has_collected:  # garbage that a search finds would pass for the program's
                self.collect()
            self._objects = gc.get_objects()
            # 3.12 freezes a few objects of its own, so their count does not tell.
            if gc.get_freeze_count() and not any(
                map(operator.is_, self._objects, repeat(sys.modules))
            ):
                gc.unfreeze()
                self._has_thawed = True
                self._objects = gc.get_objects()
        return self._objects

    def thaw(self) -> None:
        """Make frozen objects visible to `gc.get_referrers` until the batch ends."""
        if gc.get_freeze_count():
            self.objects()

    def collect(self) -> None:
        """Free the garbage, so that the next search finds only what the program holds."""
        self.release()
        gc.collect()
        self._has_collected = True

    def release(self) -> None:
        self._objects = None

    def freeze_again(self) -> None:
        """Freeze the heap if it was frozen, but none of the garbage that has come since."""
        if self._has_thawed:
            gc.collect()
            gc.freeze()
