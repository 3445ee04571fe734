"""Restarts the program at every save, on an interpreter that rewire cannot rewrite for.

It needs no import hook and nothing that knows bytecode, and so any watched Python file counts.
"""

import atexit
import contextlib
import os
from importlib.util import cache_from_source

from rewire._log import make_log
from rewire._model.paths import content_of
from rewire._model.settings import Settings
from rewire._remote.restart.next_save import NextSave
from rewire._remote.restart.requester import RestartRequester


def restart_at_every_save(settings: Settings, requester: RestartRequester) -> None:
    """Watch the project until the process ends."""
    log = make_log(verbosity=settings.verbosity, format=settings.log_format, file=settings.log_file)

    def on_save(path: str) -> None:
        if path.endswith(".py") and (source := content_of(path)) is not None:
            # Python would trust its cache after an edit of the same length within a second.
            with contextlib.suppress(OSError, NotImplementedError):
                os.remove(cache_from_source(path))
            requester.restart_for({path: source}, log)
        else:
            requester.restart_for({}, log)

    saves = NextSave(settings, log, on_save)
    saves.start()
    atexit.register(saves.stop)
