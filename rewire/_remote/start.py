"""Opens the session of a program's first process, with its connections to other processes."""

from __future__ import annotations

from rewire._bytecode.support import caveat
from rewire._remote.processes import follow_children
from rewire._session.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire._model.settings import Settings
    from rewire._session.reports import Viewer
    from rewire._session.serving import Restarter


def open_session(
    settings: Settings, restarter: Restarter | None = None, *, viewer: Viewer | None = None
) -> Session:
    """Install the import hook and all that the settings ask for. Nothing watches for saves yet.

    `viewer` shows the log from its first entry, in place of standard error.
    """
    if Session.current:  # a child of a program with --subprocesses, which has a command of its own
        Session.current.close()
    session = Session(settings, restarter=restarter)
    if viewer:
        session.reports.add_viewer(viewer)
    session.open()
    if text := caveat():
        session.reports.notice("warning", text)
    follow_children(session)
    if settings.listen:
        from rewire._remote.push.server import listen

        try:
            listen(session)
        except BaseException:
            session.close()
            raise
    return session
