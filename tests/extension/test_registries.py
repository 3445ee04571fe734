from documented import start_with_library

LIB = """
from bus import Bus
bus = Bus()
@bus.subscribe
def first(): return 1
# here
@bus.subscribe
def last(): return 9
"""
MIDDLE = "@bus.subscribe\ndef middle(): return 5\n"


def test_handlers_come_and_go_in_the_order_of_a_fresh_start(project):
    program = start_with_library(project, "bus", LIB)
    assert program.ask("lib.bus.publish()") == "[1, 9]"
    project.edit("lib.py", "# here", MIDDLE + "1 / 0")
    assert not program.reloaded()["landed"]
    assert program.ask("lib.bus.publish()") == "[1, 9]"
    project.edit("lib.py", "1 / 0", "")
    assert program.reloaded()["notes"] == []
    assert program.ask("lib.bus.publish()") == "[1, 5, 9]"
    project.edit("lib.py", "@bus.subscribe\ndef first(): return 1", "")
    assert program.reloaded()["notes"] == []
    assert program.ask("lib.bus.publish()") == "[5, 9]"


def test_a_factory_runs_the_recorded_methods_whatever_they_are_called(project):
    lib = """
        from bus import Bus
        def one(): return 1
        def two(): return 2
        def make():
            bus = Bus()
            bus.subscribe(one)
            return bus
        bus = make()
    """
    program = start_with_library(project, "bus", lib)
    assert program.ask("lib.bus.publish()") == "[1]"
    project.edit("lib.py", "    bus.sub", "    bus.subscribe(two)\n    bus.sub")
    assert program.reloaded()["notes"] == []
    assert program.ask("lib.bus.publish()") == "[2, 1]"
    project.edit("lib.py", "    return bus", "    bus.publish()\n    return bus")
    assert "bus.publish()" in [note["name"] for note in program.reloaded()["notes"]]


def test_a_rejected_import_registers_only_when_that_very_module_is_imported_again(project):
    project.write({"extra.py": "from lib import bus\n" + MIDDLE, "other/extra.py": ""})
    program = start_with_library(project, "bus", LIB)
    assert program.ask("lib.bus.publish()") == "[1, 9]"
    project.edit("lib.py", "# here", "import extra\n1 / 0")
    assert not program.reloaded()["landed"]
    project.edit("lib.py", "import extra\n1 / 0", "import other.extra")
    assert program.reloaded()["landed"]
    assert program.ask("lib.bus.publish()") == "[1, 9]"
    project.edit("lib.py", "other.extra", "extra")
    assert program.reloaded()["landed"]
    assert program.ask("lib.bus.publish()") == "[1, 5, 9]"
