"""Makes worker processes follow edits.

Only the first process watches the disk. Each worker has a socket to its parent: it reports the
files that it loads, gets every batch, and answers with the outcome, and the first process logs all
outcomes as one. A worker can have workers of its own. One whose parent is gone watches for itself.

This file is imported on every start. The rest waits for the first child.
"""

from __future__ import annotations

import os

from rewire._integrations import OTHER_LAUNCHERS
from rewire._session.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import ModuleType

    from rewire._remote.processes.fork import Fork

_forks: list[Fork] = []
_registered = False


def follow_children(session: Session) -> None:
    global _registered
    if not _registered and hasattr(os, "register_at_fork"):
        _registered = True  # for good: there is no way to unregister
        os.register_at_fork(before=_before, after_in_parent=_in_parent, after_in_child=_in_child)
    for launcher in ("multiprocessing.spawn", *OTHER_LAUNCHERS):
        session.hook.when_imported(launcher, _adapt_spawn)
    session.hook.when_imported("multiprocessing.forkserver", _adapt_forkserver)
    if session.settings.subprocesses:
        from rewire._remote.processes.subprocesses.launch import follow_subprocesses

        follow_subprocesses(session)
    if session.settings.cluster:
        from rewire._remote.processes.cluster import follow_clusters

        follow_clusters(session)


def _before() -> None:
    if session := Session.current:
        from rewire._remote.processes.fork import Fork

        _forks.append(Fork(session))


def _in_parent() -> None:
    if _forks:
        _forks.pop().in_parent()


def _in_child() -> None:
    if _forks:
        _forks.pop().in_child()


def _adapt_spawn(module: ModuleType) -> None:
    from rewire._remote.processes import spawn

    spawn.start_rewire_in_workers(module, OTHER_LAUNCHERS.get(module.__name__, "multiprocessing"))


def _adapt_forkserver(module: ModuleType) -> None:
    from rewire._remote.processes import spawn

    spawn.hook_the_forkserver(module)
