"""`rewire run --restart`: a supervisor starts the program again when an edit calls for it."""

from __future__ import annotations

import os

from rewire._remote.restart import mailbox
from rewire._remote.restart.agent import Agent

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from rewire._model.settings import Settings

__all__ = ["Agent", "supervise"]


def supervise(settings: Settings, run: Callable[[Agent], int]) -> int:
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
        return run(Agent(post))
    except (SystemExit, KeyboardInterrupt):
        raise
    except BaseException:
        post.post(mailbox.CRASHED)
        raise
