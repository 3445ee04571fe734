from importlib.util import find_spec

import pytest

pytestmark = pytest.mark.skipif(not find_spec("PySide6"), reason="PySide6 is not installed")

WINDOW = """
    from PySide6.QtCore import QTimer, Signal
    from PySide6.QtGui import QPainter
    from PySide6.QtWidgets import QApplication, QLabel, QVBoxLayout, QWidget
    COLOUR = "red"
    class Window(QWidget):
        # signal
        def __init__(self):
            super().__init__()
            self.count = 0
            layout = QVBoxLayout(self)
            layout.addWidget(QLabel("hello"))
            self.timer = QTimer(self, timeout=self.tick)
            self.timer.start(50)
            self.tick()
        def tick(self):
            self.count += 1
            self.setToolTip("old")
            print("tick", self.toolTip())
        def paintEvent(self, event):
            painter = QPainter(self)
            painter.fillRect(event.rect(), COLOUR)
            print("painted", COLOUR)
    app = QApplication([])
    window = Window()
    window.show()
    app.exec()
"""


@pytest.fixture
def program(project):
    project.write({"main.py": WINDOW})
    program = project.start("--rescue", "main.py", env={"QT_QPA_PLATFORM": "offscreen"})
    program.line("painted red")
    return program


def notes(program):
    return [(note["name"], note["code"]) for note in program.reloaded()["notes"]]


def test_window_repaints_and_takes_attributes_without_a_note(project, program):
    project.edit("main.py", '"red"', '"blue"')
    assert notes(program) == []
    program.line("painted blue")
    project.edit("main.py", "self.count = 0", "self.count = 0; self.tip = 'new'")
    assert notes(program) == []
    project.edit("main.py", '"old"', "self.tip")
    assert notes(program) == []
    program.line("tick new")


def test_what_the_constructor_has_built_is_named(project, program):
    project.edit("main.py", '"hello"', '"goodbye"')
    assert notes(program) == [("Window", "qt-built")]
    project.edit("main.py", "start(50)", "start(20)")
    assert notes(program) == [("Window.timer", "qt-built")]


def test_new_signal_that_would_take_the_calls_of_a_slot_is_refused(project, program):
    project.edit("main.py", "# signal", "done = Signal(int)")
    assert program.reloaded()["failure"]["kind"] == "impossible"


def test_error_in_a_slot_is_printed_and_one_under_a_painter_pauses(project, program):
    project.edit("main.py", "self.setToolTip", "self.setTip")
    program.error_line("AttributeError")
    program.error_line("AttributeError")
    project.edit("main.py", "fillRect", "fillRectangle")
    assert "fillRectangle" in program.event(lambda event: event["event"] == "pause")["text"]
    project.edit("main.py", "fillRectangle", "fillRect")
    assert program.event(lambda event: event["event"] == "pause")["state"] == "resumed"
