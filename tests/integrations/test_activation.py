import os
import textwrap

import pytest
from harness import CHECKOUT

MODELS = {
    "attrs": "import attrs\n@attrs.define\nclass A:\n    x: int = 1\n",
    "pydantic": "import pydantic\nclass A(pydantic.BaseModel):\n    x: int = 1\n",
}


@pytest.mark.parametrize("library", MODELS)
def test_a_library_that_came_before_rewire_follows_and_loads_nothing_of_a_reload(project, library):
    main = f"""
        import pathlib, sys, {library}, rewire
        rewire.watch(automatic=False)
        import lib
        old = lib.A()
        print([name for name in sys.modules if name.startswith("rewire._apply")])
        file = pathlib.Path("lib.py")
        file.write_text(file.read_text() + "    y: int = 2")
        print(rewire.reload().landed, old.y, lib.A(y=3).y)
    """
    project.write({"lib.py": MODELS[library]})
    program = project.python("-c", textwrap.dedent(main))  # a script would have to be adopted
    assert program.finish() == 0
    assert program.stdout == ["[]", "True 2 3"]


def test_flags_hold_none_during_imports_once_torchs_compiler_is_there(project):
    flags = "print({type(v).__name__ for n, v in globals().items() if n in f.__code__.co_names})\n"
    module = "def f(): pass\n" + flags
    project.write({"vendor/torch/__init__.py": "", "vendor/torch/_dynamo/__init__.py": ""})
    project.write({"main.py": "import torch, before, torch._dynamo, after"})
    project.write({"before.py": module, "after.py": module})
    path = {"PYTHONPATH": f"{CHECKOUT}{os.pathsep}{project.root / 'vendor'}"}
    program = project.start("--exclude", "vendor", "main.py", env=path)
    assert program.finish() == 0
    before, after = program.stdout
    assert before != after == "{'NoneType'}"


@pytest.mark.parametrize(
    ("files", "warnings"),
    [
        ({"tqdm/__init__.py": "__version__ = '4.9.0rc1'"}, ["tqdm 4.9.0rc1 is too old"]),
        ({"TQDM-4.59.9.dist-info/METADATA": ""}, ["tqdm 4.59.9 is too old"]),
        ({"tqdm-4.59-py3.11.egg-info": "", "tqdm-4.100.dist-info/METADATA": ""}, []),
        ({"tqdm/__init__.py": "__version__ = '0+unknown'"}, []),
        ({"tqdm_extras-1.0.dist-info/METADATA": ""}, []),
    ],
)
def test_a_plugin_is_left_out_for_a_release_that_shows_itself_too_old(project, files, warnings):
    main = "import sys, tqdm.std\nprint('rewire._integrations.tqdm' in sys.modules)"
    files = {"tqdm/__init__.py": "", "tqdm/std.py": "", **files}
    project.write({"main.py": main, **{f"vendor/{name}": text for name, text in files.items()}})
    path = {"PYTHONPATH": f"{CHECKOUT}{os.pathsep}{project.root / 'vendor'}"}
    program = project.start("--exclude", "vendor", "main.py", env=path)
    assert (program.finish(), program.stdout) == (0, [str(not warnings)])
    assert [event["text"].partition(" for ")[0] for event in program.events] == warnings


def test_a_library_that_is_too_old_is_named_once_and_gets_the_general_mechanism(project):
    main = """
        import pathlib, sys, pydantic, rewire
        pydantic.__version__ = "2.9.2"
        rewire.watch(automatic=False, log_format="json")
        import lib
        old, file = lib.A(), pathlib.Path("lib.py")
        file.write_text(file.read_text().replace("return 1", "return 2"))
        print(rewire.reload().landed, old.f(), "rewire._integrations.pydantic" in sys.modules)
    """
    project.write({"main.py": main, "lib.py": MODELS["pydantic"] + "    def f(self): return 1\n"})
    program = project.python("main.py")
    assert (program.finish(), program.stdout) == (0, ["True 2 False"])
    (notice,) = [event["text"] for event in program.events if event["event"] == "notice"]
    assert "pydantic 2.9.2" in notice and "2.10 or later" in notice
