"""Puts a session together from its optional parts."""

from __future__ import annotations

from rewire._session.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire._settings import Settings


def open_session(settings: Settings) -> Session:
    """Install the import hook and all that the settings ask for. Nothing watches for saves yet."""
    session = Session(settings)
    session.open()
    if settings.retry:
        from rewire._retry import NamedRetries

        NamedRetries(session)
    return session
