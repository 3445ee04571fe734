"""Puts a session together from its optional parts."""

from __future__ import annotations

from rewire._bytecode.support import unsupported_reason
from rewire._integrations import Plugins
from rewire._loading import registry
from rewire._model.settings import Settings
from rewire._remote.processes import follow_children
from rewire._session.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from socket import socket
    from typing import Any


def open_session(settings: Settings) -> Session:
    """Install the import hook and all that the settings ask for. Nothing watches for saves yet."""
    session = _open(settings)
    follow_children(session)
    if settings.listen:
        from rewire._remote.push.server import listen

        try:
            listen(session)
        except BaseException:
            session.close()
            raise
    return session


def open_worker_session(ticket: dict[str, Any], channel: socket | None) -> None:
    if reason := unsupported_reason():
        raise RuntimeError(reason)
    session = Session.current  # a child of the forkserver inherits one
    if session is None:
        from importlib import import_module

        from rewire._remote.processes import script

        session = _open(Settings(**ticket["settings"]))
        session.reports.forward = lambda event: None  # the parent has said it all
        script.load_through(session, import_module("multiprocessing.spawn"))
    if channel is None:
        return
    from rewire._remote.processes.parent import Parent

    session.hook.overlay.texts = ticket["overlay"]
    if stale := [path for path in registry.paths() if session.is_behind(path)]:
        session.reload(stale, show=False)
    follow_children(session)
    Parent(session, channel).follow_after_spawn(automatic=ticket["automatic"])


def _open(settings: Settings) -> Session:
    """The parts that every process of a program has."""
    session = Session(settings)
    session.open()
    try:
        Plugins(session).open()
    except BaseException:
        session.close()
        raise
    if settings.retry:
        from rewire._retry import NamedRetries

        NamedRetries(session)
    return session
