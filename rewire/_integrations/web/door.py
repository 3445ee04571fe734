"""Holds requests back while an edit lands that changes more than the bodies of functions.

Swapping the tables is not enough: a request that was routed by the old ones would go on to call
a view whose parameters have changed meanwhile.
"""

from __future__ import annotations

import time
from _thread import get_ident
from contextvars import ContextVar

from rewire._integrations.builtin import Builtin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Awaitable, Callable
    from typing import Any

    from rewire._integrations import Plugins
    from rewire._integrations.interface import Edit
    from rewire._model.events import Reload

_TICK = 0.002
_LONGEST_REQUEST = 1.0  # one that takes longer may be a long poll, and is not waited for
_LONGEST_HOLD = 5.0  # a statement may block, or wait for an answer from this very server

_is_inside = ContextVar("rewire: inside a request", default=False)


class Door(Builtin):
    def __init__(self, plugins: Plugins) -> None:
        super().__init__(plugins)
        self._inside: dict[object, tuple[float, int]] = {}  # since when, and in which thread
        self._closed_until = 0.0
        self._closed_by = 0

    def begin(self, edit: Edit) -> None:
        from rewire._integrations.statements import changes_more_than_bodies

        if changes_more_than_bodies(edit):
            self._closed_by = get_ident()
            self._closed_until = time.monotonic() + _LONGEST_HOLD
            edit.on_rollback(self.hear)
            while not _is_inside.get() and any(
                thread != self._closed_by and time.monotonic() < since + _LONGEST_REQUEST
                for since, thread in list(self._inside.values())
            ):
                time.sleep(_TICK)

    def hear(self, reload: Reload | None = None) -> None:
        self._closed_until = 0.0

    def serve(self, handle: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        ticket = object()
        while not self._admit(ticket):
            time.sleep(_TICK)
        token = _is_inside.set(True)
        try:
            return handle(*args, **kwargs)
        finally:
            self.leave(ticket)
            _is_inside.reset(token)

    async def serve_async(
        self,
        sleep: Callable[[float], Awaitable[None]],
        ticket: object,
        handle: Callable[..., Awaitable[Any]],
        *args: Any,
    ) -> Any:
        while not self._admit(ticket):
            await sleep(_TICK)
        token = _is_inside.set(True)
        try:
            return await handle(*args)
        finally:
            self.leave(ticket)
            _is_inside.reset(token)

    def leave(self, ticket: object) -> None:
        self._inside.pop(ticket, None)

    def _admit(self, ticket: object) -> bool:
        now, thread = time.monotonic(), get_ident()
        self._inside[ticket] = now, thread  # first, or the door could close unseen in between
        if now < self._closed_until and thread != self._closed_by and not _is_inside.get():
            self.leave(ticket)
            return False
        return True
