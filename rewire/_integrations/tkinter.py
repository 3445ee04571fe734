"""Names what the constructors of tkinter's windows have already built."""

from __future__ import annotations

import sys

from rewire._integrations.libraries import is_of
from rewire._integrations.widgets import name_what_is_built
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire.extension import Edit


class TkinterPlugin(Plugin):
    """Adds the notes. Tk keeps what is drawn, so there is nothing to repaint."""

    def finish(self, edit: Edit) -> None:
        name_what_is_built(edit, _is_of_tk, "tkinter-built")


def _is_of_tk(value: object) -> bool:
    tkinter = sys.modules["tkinter"]
    return is_of(value, tkinter.Misc, tkinter.Variable, tkinter.Image)
