"""Defines what a cluster's plugin and the rest of rewire ask of each other, for `--cluster`.

The plugin only carries messages. An *update* is a dictionary:

    {"family": TEXT, "header": TEXT, "files": {PATH: BYTES or None}, "whole": bool, "dry_run": bool}

`family` names the program. `files` is the whole project, or else what has changed, with None for a
file that is gone. The header, the *answer* to an update and an *event* are texts to pass on unread.
"""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, Protocol

    Update = dict[str, Any]
    Answers = tuple[dict[str, str], list[str]]
    """The answers by the name of each process, and the names of those that gave none in time."""

    class Carrier(Protocol):
        """The plugin's connection to one cluster."""

        def send(self, update: Update) -> Callable[[], Answers]:
            """Send without waiting, from any thread. Return the way to wait for the answers."""

    class Feed(Protocol):
        """rewire's end of that connection, in the program."""

        def everything(self) -> Update:
            """Return the update to begin with, and from now on send each save."""

        def new_files(self) -> Update | None:
            """Return an update if the project has gained files. It is cheap to ask often."""

        def start_over(self) -> None:
            """Send the whole project next time, since the cluster has lost it."""

        def show_answers(self, answers: Answers) -> None:
            """Log answers that nobody has waited for."""

        def show_event(self, sender: str, event: str) -> None: ...
        def close(self) -> None: ...

    class Mirror(Protocol):
        """rewire's end in a process of the cluster."""

        def take(self, update: Update, name: str, answer: Callable[[str], object]) -> None:
            """Apply an update in the background, and call back from there."""


open_feed: list[Callable[[Carrier], Feed]] = []
"""Holds the way to open a feed, while a session with `--cluster` lasts."""

MIRROR_MODULE = "rewire._remote.processes.cluster.mirror"
"""Its `open_mirror(send_event)` gives a `Mirror`. Only a cluster's processes import it."""
