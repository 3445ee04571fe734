"""Tells rescue which errors end a Textual app, and lets the user leave one that is paused."""

from __future__ import annotations

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import FrameType
    from typing import Any

    from rewire.extension import Host

_QUIT_KEYS = ("ctrl+c", "ctrl+q")


class Errors:
    """Knows the frames of Textual that catch an error only to show it and exit."""

    def __init__(self, host: Host) -> None:
        self._is_leaving = False
        host.judge_errors(self._ends_the_app)
        host.wrap(sys.modules["textual.driver"].Driver, "process_message", self._on_input)

    def _on_input(self, original: Any, driver: Any, message: Any) -> None:
        """See the keys before the app does, whose queue may be the one that is paused."""
        if hasattr(message, "key"):
            self._is_leaving = message.key in _QUIT_KEYS
        original(driver, message)

    def _ends_the_app(self, frame: FrameType) -> bool | None:
        code = frame.f_code
        if "_handle_exception" not in code.co_names or self._is_leaving:
            return None
        if not str(frame.f_globals.get("__name__")).startswith("textual."):
            return None
        if "exit_on_error" in code.co_names:  # a worker
            return bool(frame.f_locals["self"].exit_on_error)
        return True
