import os

import pytest
from documented import example
from harness import ASK, CHECKOUT


def test_the_documented_plugin_follows_settles_and_refuses(project):
    project.write({n: example("plugins.md", n) for n in ("commands.py", "commands_plugin.py")})
    lib = "import commands\n@commands.command\ndef go(a): pass\n@commands.command\ndef stop(): pass"
    project.write({"main.py": ASK, "lib.py": lib})
    program = project.start("--plugin", "commands_plugin", "main.py")
    table = "list(lib.commands.table.values())"
    assert program.ask(table) == "['go(a)', 'stop()']"
    project.edit("lib.py", "(a): pass\n@commands.command\ndef stop(): pass", "(a, b=1): pass")
    assert program.reloaded()["notes"] == []
    project.edit("lib.py", "a, b", "a, *, b")
    failure = program.reloaded()["failure"]
    assert (failure["kind"], failure["advice"][:13]) == ("impossible", "take them out")
    assert program.ask(table) == "['go(a, b=1)']"


def test_the_documented_app_follows(live):
    client = live.load(example("how-to/web-server.md", "shop.py"), "shop").app.test_client()
    assert client.get("/hello").text == "visit 1\n"
    assert not live.edit("/hello", "/hi", "shop.py").notes
    assert client.get("/hi").text == "visit 2\n"


PLUGINS = """
import rewire
heard, value = [], "untouched"
class Faulty(rewire.Plugin):
    def finish(self, edit):
        edit.store(__import__(__name__), "value", "stored")
        edit.on_commit(heard.append, "committed")
        edit.on_rollback(heard.append, "undone")
        raise ValueError("broken")
    def hear(self, reload): raise SystemExit
class Sound(rewire.Plugin):
    def keep_plain(self, code): return code.co_name == "f"
    def hear(self, reload): heard.append(reload.landed)
    def close(self): print("closed")
"""


def test_installed_plugins_are_found_and_a_faulty_one_harms_nothing(project):
    entry_points = "[console_scripts]\nx = nothing\n[rewire.plugins]\na = ours [extra]\nb = absent"
    project.write({"ours-1.dist-info/entry_points.txt": entry_points, "ours.py": PLUGINS})
    project.write({"main.py": ASK, "lib.py": "import ours\ndef f(): return 1\ndef g(): pass"})
    program = project.start("main.py")
    program.event("the plugin 'absent' cannot be found")
    rewritten = "['__execute__' in each.__code__.co_names for each in (lib.f, lib.g)]"
    assert program.ask(rewritten) == "[False, True]"
    project.edit("lib.py", "1", "2")
    program.event("the plugin Faulty raised ValueError: broken in finish")
    assert program.reloaded()["landed"]
    project.edit("lib.py", "2", "(")
    program.reloaded()
    answer = program.ask("lib.f(), lib.ours.value, lib.ours.heard")
    assert answer == "(2, 'untouched', ['undone', True, False])"
    assert program.finish() == 0 and program.line("closed")


@pytest.mark.parametrize(
    ("name", "reason"), [("absent", "cannot be found"), ("os", "no subclass"), ("a/b.py", "name")]
)
def test_a_bad_plugin_option_is_a_one_line_error(project, name, reason):
    project.write({"main.py": "print('ran')"})
    program = project.start("--plugin", name, "main.py")
    assert program.finish() == 2 and not program.stdout
    (line,) = program.stderr
    assert name in line and reason in line


def test_a_built_in_plugin_waits_for_its_library_and_says_when_it_does_not_fit(project):
    main = """
        import sys
        print(sorted(name for name in sys.modules if "._integrations." in name))
        import cloudpickle
        print("alive")
    """
    project.write({"main.py": main, "vendor/cloudpickle.py": ""})
    path = {"PYTHONPATH": f"{CHECKOUT}{os.pathsep}{project.root / 'vendor'}"}
    program = project.start("--exclude", "vendor", "main.py", env=path)
    assert program.line() == "[]"
    program.event("on meeting cloudpickle, which will not follow edits")
    assert program.line("alive")
