"""Applies edits to attrs classes."""

from __future__ import annotations

from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire.extension import ClassAdapter


class AttrsPlugin(Plugin):
    """Offers the library's class adapters, which are imported only for a reload."""

    def class_adapters(self) -> list[ClassAdapter]:
        from rewire._integrations.attrs.adapter import AttrsAdapter

        return [AttrsAdapter()]
