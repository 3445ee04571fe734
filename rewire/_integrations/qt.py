"""Runs the statements that use Qt objects in their thread, and repaints after a save."""

from __future__ import annotations

import sys

from rewire._integrations.libraries import derives_from, is_of, loaded
from rewire._integrations.widgets import name_what_is_built
from rewire.extension import Plugin, raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import FrameType
    from typing import Any

    from rewire.extension import Edit, Host


class QtPlugin(Plugin):
    """Ties QObjects and their classes to the importing thread, and posts to Qt's event loop."""

    def activate(self, host: Host) -> None:
        host.bind_to_thread(_is_of_qt, _post)
        host.judge_errors(_ends_the_program)

    def finish(self, edit: Edit) -> None:
        _refuse_new_signals(edit)
        name_what_is_built(edit, _is_of_qt, "qt-built")

    def hear(self, reload: Any) -> None:
        if reload.landed and reload.changes and "PySide6.QtWidgets" in sys.modules:
            _post(_repaint)


def _core() -> Any:
    """Look QtCore up at each use, since the import of a compiled module is not announced."""
    return sys.modules.get("PySide6.QtCore")


def _is_of_qt(value: Any) -> bool:
    return is_of(value, getattr(_core(), "QObject", None))


def _post(call: Callable[[], None]) -> None:
    if application := _core().QCoreApplication.instance():
        _core().QTimer.singleShot(0, application, lambda: call())  # it takes only Python functions


def _refuse_new_signals(edit: Edit) -> None:
    """Qt numbers a class's signals before its slots, so a new one would take a slot's calls."""
    for cls, statements in (pair for module in edit.modules for pair in module.class_bodies):
        for statement in statements:
            values = (raw_attributes(cls).get(name) for name in statement.binds)
            if statement.status in ("added", "edited") and _is_of_qt(cls):
                if any(type(each) is _core().Signal for each in values):
                    if any(map(_has_slots, edit.instances(cls))):
                        reason = f"Qt cannot give a signal to a live `{cls.__name__}` with slots"
                        edit.refuse(reason, at=statement)


def _has_slots(instance: Any) -> bool:
    if not sys.modules["shiboken6"].isValid(instance):
        return False
    meta = instance.metaObject()
    methods = map(meta.method, range(meta.methodOffset(), meta.methodCount()))
    return any(each.methodType() != each.MethodType.Signal for each in methods)


def _repaint() -> None:
    """Repaint all windows, since any function or constant may take part in painting one."""
    application = sys.modules["PySide6.QtWidgets"].QApplication
    if isinstance(application.instance(), application):
        for window in application.topLevelWidgets():
            window.update()


def _ends_the_program(frame: FrameType) -> bool | None:
    """Tell rescue that the event loop prints an error and goes on, unless a painter is active.

    That painter would outlive its event in the traceback, and Qt could paint no more.
    """
    if frame.f_back is None and _core() and _core().QThread.currentThread().loopLevel():
        return _has_an_active_painter()
    return None


def _has_an_active_painter() -> bool:
    painter = loaded("PySide6.QtGui", "__name__") and sys.modules["PySide6.QtGui"].QPainter
    frame: FrameType | None = sys._getframe()
    while frame:
        if "QPainter" in frame.f_code.co_names:
            values = list(frame.f_locals.values())
            if any(derives_from(type(each), painter) and each.isActive() for each in values):
                return True
        frame = frame.f_back
    return False
