"""Shows the log as notifications while an app has the terminal."""

from __future__ import annotations

import re
import sys
import time
from collections import deque
from contextlib import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection
    from typing import Any

    from rewire.extension import Host

_SEVERITIES = {"info": "information", "warning": "warning", "error": "error"}
_SECONDS = {"info": 3, "warning": 15, "error": 3600}  # an error stays until the next entry
_FRAMES = re.compile(r"^( +)Traceback \(most recent call last\):\n(\1  .*\n)*", re.MULTILINE)
_MOST_LINES = 12
_MOST_HELD = 200


class Notifications:
    """Holds entries back from standard error until the app has ended."""

    def __init__(self, host: Host, apps: Collection[Any], post: Callable[[Any, Any], None]) -> None:
        self._apps, self._post = apps, post
        self._held: deque[Callable[[], None]] = deque(maxlen=_MOST_HELD)
        self._errors: list[Any] = []
        host.wrap_log(self._show)

    def _show(self, write: Callable[[], None], text: str, level: str) -> None:
        on_terminal = [app for app in list(self._apps) if not app.is_headless]
        if not on_terminal:
            return write()
        self._held.append(write)
        for app in on_terminal:
            self._post(app, lambda app=app: self._notify(app, _shortened(text), level))

    async def _notify(self, app: Any, text: str, level: str) -> None:
        """Do what `App.notify` does, without the app's queue."""
        textual = sys.modules["textual.app"]
        # The entry of a reload may come just after the error that it has caused.
        while self._errors and self._errors[0].raised_at < time.time() - 1:
            with suppress(KeyError):
                del app._notifications[self._errors.pop(0)]
        options = {"severity": _SEVERITIES[level], "timeout": _SECONDS[level], "markup": False}
        app._notifications.add(note := textual.Notification(text, "rewire", **options))
        self._errors += [note] * (level == "error")
        with suppress(textual.NoMatches, textual.ScreenStackError):
            rack = app.screen.get_child_by_type(textual.ToastRack)
            rack.call_later(rack.show, app._notifications)

    def write_held_entries(self) -> None:
        while self._held:
            self._held.popleft()()


def _shortened(text: str) -> str:
    """Leave out the frames of tracebacks, and then the middle. The end has the advice."""
    lines = _FRAMES.sub("", text).split("\n")
    if len(lines) > _MOST_LINES:
        lines[2 : 3 - _MOST_LINES] = ["  ..."]
    return "\n".join(lines)
