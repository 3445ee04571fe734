import subprocess
import sys

import pytest
from live import watched_folder

SOURCE = """
def helper(x): return x
def make(n, m):
    def closure(x):
        for _ in range(1):
            x = helper(x) + n + m
        return x
    return closure
def make_class():
    class Local:
        def __init__(self): pass
        def __call__(self, x): return x * 2
    return Local()
"""

READER = """
import pickle, sys
sys.modules["rewire"] = None
print([getattr(each, "helper", each)(10) for each in pickle.load(sys.stdin.buffer)])
"""


@pytest.mark.parametrize("relink", [True, False])
def test_the_newest_behaviour_reaches_a_process_without_rewire(relink):
    import cloudpickle

    with watched_folder(relink=relink) as live:
        lib = live.load(SOURCE)
        held = [lib.make(1, 2), lib.make_class(), lib.helper, lib]
        live.replace("x * 2", "x * self.factor")
        live.replace("pass", "self.factor = 3")
        live.replace("return x\n", "return -x\n")
        live.edit("+ n + m", "- n")
        cloudpickle.register_pickle_by_value(lib)
        try:
            payload = cloudpickle.dumps(held)
        finally:
            cloudpickle.unregister_pickle_by_value(lib)
    done = subprocess.run([sys.executable, "-I", "-c", READER], input=payload, capture_output=True)
    assert done.stdout.decode().strip() == "[-11, 30, -10, -10]", done.stderr.decode()
