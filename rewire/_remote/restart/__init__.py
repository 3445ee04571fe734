"""Starts the program again when an edit calls for it, for `rewire run --restart`."""

from __future__ import annotations

import os

from rewire._model.settings import TAKEOVER_VARIABLE
from rewire._remote.restart import messages
from rewire._remote.restart.requester import RestartRequester

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire._model.settings import Settings

__all__ = ["RestartRequester", "is_supervised", "supervise"]


def is_supervised() -> bool:
    """Tell whether a supervisor has started this command, until `supervise` is called."""
    return messages.VARIABLE in os.environ


def supervise(settings: Settings, run: Callable[[RestartRequester], int]) -> int:
    """Return the exit status, both in the supervisor and in each process that runs the program.

    `run` runs the program in the calling process, and passes its events to the requester.
    """
    if address := os.environ.pop(messages.VARIABLE, None):
        message_file = messages.MessageFile.at(address)
    else:
        from rewire._remote.restart.supervisor import Supervisor

        message_file = messages.MessageFile.create()
        if (status := Supervisor(settings, message_file).run()) is not None:
            return status
    os.environ.pop(TAKEOVER_VARIABLE, None)  # the program's own children are no such servers
    requester = RestartRequester(message_file)
    try:
        return run(requester)
    except (SystemExit, KeyboardInterrupt):
        raise
    except BaseException:
        message_file.post(messages.CRASHED)
        raise
    finally:
        requester.on_end()
