"""Holds requests back while an edit lands that changes more than the bodies of functions.

Swapping the tables is not enough: a request that was routed by the old ones would go on to call
a view whose parameters have changed meanwhile.
"""

from __future__ import annotations

import time
from _thread import get_ident
from contextvars import ContextVar

from rewire._extension.plugin import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Awaitable, Callable
    from typing import Any

    from rewire._extension.edit import Edit
    from rewire._model.events import Reload

_TICK = 0.002
_LONGEST_REQUEST = 1.0  # one that takes longer may be a long poll, and is not waited for
_LONGEST_HOLD = 5.0  # a statement may block, or wait for an answer from this very server

_is_inside = ContextVar("rewire: inside a request", default=False)


class RequestGate:
    """Lets a request in unless an edit is landing, and makes an edit wait for those inside.

    It closes only for an edit of more than the bodies of functions. That waits a second at most for
    a request, and holds none back for more than five.
    """

    def __init__(self) -> None:
        self._inside: dict[object, tuple[float, int]] = {}  # since when, and in which thread
        self._closed_until = 0.0
        self._closed_by = 0

    def serve(self, handle: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call `handle` as one request. It fits `Host.wrap`."""
        ticket = object()
        while not self._admit(ticket):
            time.sleep(_TICK)
        token = _is_inside.set(True)
        try:
            return handle(*args, **kwargs)
        finally:
            self._leave(ticket)
            _is_inside.reset(token)

    async def serve_async(
        self,
        handle: Callable[[Callable[[], None]], Awaitable[Any]],
        sleep: Callable[[float], Awaitable[None]],
    ) -> Any:
        """Await `handle(leave)` as one request, and wait at the gate with the loop's `sleep`.

        After `leave()` no edit waits for the request, as suits a response that streams.
        """
        ticket = object()
        while not self._admit(ticket):
            await sleep(_TICK)
        token = _is_inside.set(True)
        try:
            return await handle(lambda: self._leave(ticket))
        finally:
            self._leave(ticket)
            _is_inside.reset(token)

    def _admit(self, ticket: object) -> bool:
        now, thread = time.monotonic(), get_ident()
        self._inside[ticket] = now, thread  # first, or the gate could close unseen in between
        if now < self._closed_until and thread != self._closed_by and not _is_inside.get():
            self._leave(ticket)
            return False
        return True

    def _leave(self, ticket: object) -> None:
        self._inside.pop(ticket, None)

    def _close_and_drain(self) -> None:
        self._closed_by = get_ident()
        self._closed_until = time.monotonic() + _LONGEST_HOLD
        while not _is_inside.get() and any(
            thread != self._closed_by and time.monotonic() < since + _LONGEST_REQUEST
            for since, thread in list(self._inside.values())
        ):
            time.sleep(_TICK)

    def _open(self) -> None:
        self._closed_until = 0.0


class GateKeeper(Plugin):
    """Closes the gate for a batch that needs it, and opens it afterwards."""

    def __init__(self) -> None:
        self.gate = RequestGate()

    def begin(self, edit: Edit) -> None:
        if not edit.only_bodies:
            edit.on_rollback(self.gate._open)
            self.gate._close_and_drain()

    def hear(self, reload: Reload) -> None:
        self.gate._open()
