"""Opens the session of an interpreter that another process of the program has started."""

from __future__ import annotations

from rewire._bytecode.support import unsupported_reason
from rewire._loading import registry
from rewire._model.settings import Settings
from rewire._own_imports import import_for_the_program, take_libraries_from
from rewire._remote.processes import follow_children
from rewire._session.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from socket import socket
    from typing import Any


def open_worker_session(parent_state: dict[str, Any], channel: socket | None) -> None:
    """Install the import hook, catch up with the parent's edits, and connect to the parent.

    Without a channel this process is the forkserver, which only instruments its imports.
    """
    if reason := unsupported_reason():
        raise RuntimeError(reason)
    session = Session.current  # a child of the forkserver inherits one
    if session is None:
        session = Session(Settings(**parent_state["settings"]))
        take_libraries_from(session.settings.library_folders)
        session.open()
        session.reports.mute()  # what the imports here would say, the parent has said
        if launcher := parent_state.get("launcher"):
            from rewire._remote.processes import script

            script.load_through(session, import_for_the_program(launcher))
    if channel is None:
        return
    from rewire._remote.processes.parent import Parent

    session.family = parent_state["family"]
    session.hook.overlay.roots = tuple(parent_state["roots"])
    session.reloader.replace_overlay(parent_state["overlay"])
    if stale := [path for path in registry.paths() if session.differs_from_disk(path)]:
        session.reload(stale, show=False)
    follow_children(session)
    Parent(session, channel).follow_after_spawn(automatic=parent_state["automatic"])
