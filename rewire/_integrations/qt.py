"""Has the statements that use Qt objects run in the thread that owns those."""

import sys
from collections.abc import Callable
from typing import Any

from rewire.extension import Host, Plugin


class QtPlugin(Plugin):
    """Ties QObjects and their classes to the importing thread, and posts to Qt's event loop."""

    def activate(self, host: Host) -> None:
        host.bind_to_thread(_is_of_qt, _post)


def _core() -> Any:
    """Look QtCore up at each use, since the import of a compiled module is not announced."""
    return sys.modules.get("PySide6.QtCore")


def _is_of_qt(value: object) -> bool:
    kind = value if issubclass(type(value), type) else type(value)
    root = getattr(_core(), "QObject", None)
    return any(base is root for base in type.__dict__["__mro__"].__get__(kind))


def _post(call: Callable[[], None]) -> None:
    if application := _core().QCoreApplication.instance():
        _core().QTimer.singleShot(0, application, lambda: call())  # it takes only Python functions
