import os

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
    project.write({"main.py": main, "lib.py": MODELS[library]})
    program = project.python("main.py")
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
