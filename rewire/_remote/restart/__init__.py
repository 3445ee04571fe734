"""`rewire run --restart`: a supervisor starts the program again when an edit calls for it."""

from __future__ import annotations

import os

from rewire._remote.restart import mailbox
from rewire._remote.restart.requester import RestartRequester

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire._model.settings import Settings

__all__ = ["RestartRequester", "supervise"]


def supervise(settings: Settings, run: Callable[[RestartRequester], int]) -> int:
    """Return the exit status, both in the supervisor and in each process that runs the program.

    `run` runs the program in the calling process, and passes its events to the agent.
    """
    if address := os.environ.pop(mailbox.VARIABLE, None):
        post = mailbox.Mailbox.at(address)
    else:
        from rewire._remote.restart.supervisor import Supervisor

        post = mailbox.Mailbox.create()
        if (status := Supervisor(settings, post).run()) is not None:
            return status
    try:
        return run(RestartRequester(post))
    except (SystemExit, KeyboardInterrupt):
        raise
    except BaseException:
        post.post(mailbox.CRASHED)
        raise
