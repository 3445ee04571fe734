import sys
import types

from documented import start_with_library

from rewire import extension
from rewire._extension import Plugins
from rewire._model import libraries

TOOL = """
made = []
class Tool:
    def use(self): return "plain"
    def keep(self): return "plain"
def make(name): made.append(name)
"""
PLUGIN = """
import tool
from rewire.extension import Plugin
class ToolPlugin(Plugin):
    def activate(self, host):
        def make(original, name):
            original(name)
            host.undo_if_rejected(tool.made.remove, name)
        host.wrap(tool.Tool, "use", lambda original, self: original(self) + " wrapped")
        host.wrap(tool.Tool, "keep", lambda original, self: original(self) + "!", permanent=True)
        host.patch(tool.Tool, "extra", 1)
        host.wrap(tool, "make", make)
        host.when_imported("colorsys", lambda module: host.log(f"met {module.__name__}"))
"""


def start(project, lib, plugin=PLUGIN):
    return start_with_library(project, "tool", lib, library=TOOL, plugin=plugin)


def test_an_installed_plugin_is_not_imported_before_its_library(project):
    program = start(project, "")
    assert program.ask("'tool_plugin' in sys.modules, 'rewire.extension' in sys.modules") == (
        "(False, False)"
    )
    assert program.ask("__import__('tool').Tool().use()") == "'plain wrapped'"
    program.ask("__import__('colorsys')")
    assert program.event("met colorsys")["level"] == "info"


def test_patches_are_undone_at_close_and_permanent_ones_are_made_once(project):
    main = """
        import rewire, tool
        def show(): print(tool.Tool().use(), tool.Tool().keep(), hasattr(tool.Tool, "extra"))
        for _ in range(2):
            with rewire.watch("app", automatic=False, plugins=["tool_plugin"]):
                show()
            show()
    """
    project.write({"main.py": main, "tool.py": TOOL, "tool_plugin.py": PLUGIN, "app/a.py": ""})
    program = project.python("main.py")
    assert program.finish() == 0
    assert program.stdout == ["plain wrapped plain! True", "plain plain! False"] * 2


def test_a_plugin_that_fails_to_activate_leaves_no_patch(project):
    program = start(project, "import tool", PLUGIN + "        raise ValueError('too new')")
    program.event("too new on meeting tool, which will not follow edits")
    assert program.ask("lib.tool.Tool().use(), hasattr(lib.tool.Tool, 'extra')") == (
        "('plain', False)"
    )


def test_a_rejected_batch_is_undone_except_in_a_module_that_stays_imported(project):
    project.write({"new.py": "import tool\ntool.make('imported')"})
    program = start(project, "import tool\ntool.make('old')\n# here")
    assert program.ask("lib.tool.made") == "['old']"
    project.edit("lib.py", "# here", "import new\ntool.make('rejected')\n1 / 0")
    assert not program.reloaded()["landed"]
    assert program.ask("lib.tool.made") == "['old', 'imported']"


def test_a_library_that_is_itself_watched_is_not_patched(project):
    project.write({"tool.py": TOOL})  # it hides the installed one
    program = start(project, "import tool")
    assert program.ask("lib.tool.Tool().use()") == "'plain'"
    project.edit("tool.py", "plain", "edited")
    assert program.reloaded()["landed"]
    assert program.ask("lib.tool.Tool().use()") == "'edited'"


def test_only_the_modules_that_follow_their_files_are_watched(live):
    lib = live.load("")
    lib.__loader__ = None  # the loader tells nothing
    assert extension.is_watched(lib)
    assert not any(map(extension.is_watched, (sys, types.ModuleType("lib"), "lib", None)))


def test_a_library_is_vouched_for_until_its_last_plugin_closes(live):
    class Vouching(extension.Plugin):
        def activate(self, host):
            host.vouch_for("tool")

    first, second = Vouching(), Vouching()
    Plugins.current.add(first)
    Plugins.current.add(second)
    Plugins.current.remove(first)
    assert libraries.is_followed("tool.parts")
    Plugins.current.remove(second)
    assert not libraries.is_followed("tool.parts")
