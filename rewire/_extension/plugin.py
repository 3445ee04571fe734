"""Defines the hooks of a plugin."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from types import CodeType

    from rewire._extension.class_adapters import ClassAdapter
    from rewire._extension.edit import Edit
    from rewire._extension.host import Host
    from rewire._model.events import Reload


class Plugin:
    """Brings up to date what a library has derived from the old code.

    Subclass it and override what you need. rewire makes one instance, with no arguments.
    """

    __module__ = "rewire"

    def activate(self, host: Host) -> None:
        """Set up, as the plugin is loaded. To raise is to say that the library is unsupported."""

    def class_adapters(self) -> Iterable[ClassAdapter]:
        """Return adapters for the classes that the library builds, once for each batch."""
        return ()

    def keep_plain(self, code: CodeType) -> bool:
        """Tell whether a function is to keep the compiler's own instructions, with no prologue."""
        return False

    def begin(self, edit: Edit) -> None:
        """Act on a batch that has compiled, before any of its statements runs."""

    def finish(self, edit: Edit) -> None:
        """Act after the batch's statements have run, while other threads still call old code."""

    def hear(self, reload: Reload) -> None:
        """Act on a batch that has landed, or that was refused: see `reload.failure`."""

    def close(self) -> None:
        """Clean up, as rewire is stopped or the program ends."""
