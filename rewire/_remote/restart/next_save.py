"""Watches for a save where no import hook tells which files matter, as after a crash.

The program may have died before it imported the file that is at fault, or for want of one, so
any Python file that it would watch counts.
"""

import contextlib
import os
import sys
import time
from collections.abc import Callable

from rewire._loading.select import Selector
from rewire._model.events import Event
from rewire._model.settings import ENVIRONMENT_FILES, Settings
from rewire._watch import Watcher
from rewire._watch.resources import Resource


class NextSave:
    """Watches the project during a `with` block, and calls `on_save` with each saved file."""

    def __init__(
        self, settings: Settings, emit: Callable[[Event], None], on_save: Callable[[str], None]
    ) -> None:
        self.came = False
        self._on_save = on_save
        self._selector = Selector(settings)
        places = {*settings.default_folders, *settings.watch}
        self._patterns = {
            os.path.join(place, "**", "*.py") if os.path.isdir(place) else place for place in places
        }
        if settings.restart == "stale":
            folders = filter(os.path.isdir, places)
            self._patterns |= {os.path.join(f, "**", n) for f in folders for n in ENVIRONMENT_FILES}
        if os.path.isfile(sys.argv[0]):  # a script can have any name
            self._patterns.add(os.path.abspath(sys.argv[0]))
        poll = settings.poll
        if poll is None and settings.preload and sys.platform == "darwin":
            poll = 0.2  # a process that has used FSEvents cannot safely be forked
        self._watcher = Watcher(lambda _: None, emit, poll=poll, quiet_period=settings.quiet_period)

    def start(self) -> None:
        for pattern in self._patterns:
            self._watcher.add_resource(pattern, self._saved)
        self._watcher.start()

    def stop(self) -> None:
        self._watcher.pause()  # which, unlike stopping, waits for the thread that called back
        self._watcher.stop()

    def __enter__(self) -> "NextSave":
        self.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def _saved(self, path: str) -> None:
        if self._selector.decide(path)[0]:
            self.came = True
            self._on_save(path)

    def came_since(self, moment: float) -> bool:
        """Return whether a file was written between then and now."""
        for pattern in self._patterns:
            for path in Resource(pattern, self._saved).scan()[0]:
                with contextlib.suppress(OSError):
                    status = os.stat(path)
                    times = status.st_mtime, status.st_ctime
                    written = any(moment < each <= time.time() for each in times)
                    if written and self._selector.decide(path)[0]:
                        return True
        return False
