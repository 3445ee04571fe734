import ast

from documented import sample, start_with_library
from harness import ASK

CONNECTIONS = """
PORT = 80
ADDRESS = "one"
opened = []
def connect(address):
    opened.append(address)
    return [address.upper()]
connection = connect(ADDRESS)
"""


def start_connections(project, *options):
    plugin = {"connections_plugin.py": sample("connections_plugin.py")}
    project.write({"main.py": "print('started')\n" + ASK, "lib.py": CONNECTIONS, **plugin})
    program = project.start(*options, "--plugin", "connections_plugin", "main.py")
    assert program.ask("lib.connection") == "['ONE']"
    return program


def test_a_statement_runs_again_and_an_error_in_it_rejects_the_batch(project):
    program = start_connections(project)
    project.edit("lib.py", '"one"', '"two"')
    assert program.reloaded()["notes"] == []
    assert program.ask("lib.connection, lib.opened") == "(['TWO'], ['one', 'two'])"
    project.edit("lib.py", '"two"', "3")
    failure = program.reloaded()["failure"]
    assert failure["kind"] == "raised" and "upper" in failure["reason"]
    assert program.ask("lib.connection, lib.ADDRESS") == "(['TWO'], 'two')"


def test_a_request_for_a_restart_lands_nothing_and_names_the_statement(project):
    program = start_connections(project)
    project.edit("lib.py", "80", "81")
    failure = program.reloaded()["failure"]
    assert (failure["kind"], failure["line"]) == ("impossible", 1)
    assert program.ask("lib.PORT") == "80"


def test_a_request_for_a_restart_is_granted_where_rewire_may_restart(project):
    program = start_connections(project, "--restart")
    project.edit("lib.py", "80", "81")
    program.line("started")
    assert program.ask("lib.PORT") == "81"


OBSERVER = """
from rewire.extension import Plugin
class Observer(Plugin):
    def finish(self, edit):
        (module,) = edit.modules
        simple = [s for s in module.statements if s.binds < set("abcd")]
        print("seen", {
            "added": sorted(each.__qualname__ for each in edit.added),
            "async": [each.__name__ for each in edit.changed_in("async")],
            "docs": [each.__doc__ for each in edit.changed_in("docstring")],
            "statements": [(s.status, *s.binds) for s in simple],
            "bodies": [(c.__name__, [s.status for s in body]) for c, body in module.class_bodies],
            "rebound": module.rebound["b"],
        })
        edit.note(module.namespace["new"], "why", "what", code="probe-late", restart_helps=False)
        module.makers("d")[0].note("why", code="probe-value")
"""


def test_a_plugin_sees_what_is_added_edited_and_removed_and_gives_its_notes_codes(project):
    old = "import probe\na = 1\nb = 2\nc = 3\ndef f(): 'Old.'\nclass K:\n    x = 1\n"
    new = "import probe\na = 1\nb = 5\nd = 4\nasync def f(): 'New.'\nclass K:\n    x = 1\n"
    program = start_with_library(project, "probe", old, library="#", plugin=OBSERVER)
    assert program.ask("lib.b") == "2"
    project.write({"lib.py": new + "    def method(self): pass\ndef new(): pass\n"})
    assert ast.literal_eval(program.line("seen").removeprefix("seen ")) == {
        "added": ["K.method", "new"],
        "async": ["f"],
        "docs": ["New."],
        "statements": [("unchanged", "a"), ("edited", "b"), ("added", "d"), ("removed", "c")],
        "bodies": [("K", ["unchanged", "added"])],
        "rebound": (2, 5),
    }
    notes = [(n["name"], n["code"], n["restart_helps"]) for n in program.reloaded()["notes"]]
    assert notes == [("new", "probe-late", False), ("d = 4", "probe-value", True)]
