import pytest

LIB = "RATE = 1\nKEPT = 1\ndef price(): return RATE\n"


@pytest.fixture
def run(project):
    """Runs a cell in a real kernel, and returns all that it printed."""
    from jupyter_client.manager import start_new_kernel

    project.write({"lib.py": LIB, "early.py": LIB, "../elsewhere/far.py": "def f(): return 1"})
    env = {key: text for key, text in project.env.items() if text is not None}
    env["IPYTHONDIR"] = str(project.root.parent / "ipython")
    manager, client = start_new_kernel(cwd=project.root, env=env)

    def run(cell):
        output = []

        def collect(message):
            content = message["content"]
            output.extend([content.get("text", ""), *content.get("traceback", ())])

        client.execute_interactive(cell, output_hook=collect, timeout=60)
        return "".join(output)

    yield run
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def test_edits_land_before_the_next_cell_and_imported_names_follow(project, run):
    run("import sys\nfrom early import RATE as early_rate, price as early_price")
    first = """%load_ext rewire
from lib import RATE as rate, KEPT, price
sys.path.append("../elsewhere")
import far
KEPT = "mine"
"""
    assert "adopted early" in run(first)
    project.write({"early.py": LIB.replace("1", "7").replace("return", "return 1 +")})
    assert "7 8\n" in run("print(early_rate, early_price())")
    project.write({"lib.py": LIB.replace("1", "2"), "../elsewhere/far.py": "def f(): return 2"})
    assert "2 mine 2 2\n" in run("print(rate, KEPT, price(), far.f())")
    run("from lib import *")
    project.write({"lib.py": LIB.replace("1", "3") + "def added(): return 'added'"})
    assert "3 added\n" in run("print(RATE, added())")
    assert run("%unload_ext rewire") == ""
    project.write({"lib.py": LIB})
    assert run("print(price())") == "3\n"
