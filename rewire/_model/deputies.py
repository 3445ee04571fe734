"""Lets a thread that runs a statement for a reload count as the reload's own thread."""

from _thread import get_ident

acting_for: dict[int, int] = {}
"""The reloading thread, by the thread that is running a statement for it."""


def acting_ident() -> int:
    """Return this thread's identifier, or that of the thread which it is acting for."""
    ident = get_ident()
    return acting_for.get(ident, ident)
