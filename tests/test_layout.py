"""The package's shape: imports run one way, and names and guards can be read without a key."""

import ast
import os
import subprocess
import sys

import pytest
from harness import CHECKOUT


def places(is_wanted):
    """The trees are not kept, since they would slow every search of the heap in this process."""
    return [
        f"{path.relative_to(CHECKOUT)}:{getattr(node, 'lineno', 1)}"
        for path in sorted((CHECKOUT / "rewire").rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_bytes()))
        if is_wanted(node)
    ]


def test_imports_keep_the_contracts_in_pyproject():
    program = "from importlinter.cli import lint_imports_command as main; main()"
    command = [sys.executable, "-c", program, "--no-cache"]
    env = os.environ | {"PYTHONPATH": str(CHECKOUT), "PYTHONUTF8": "1"}
    done = subprocess.run(command, cwd=CHECKOUT, env=env, capture_output=True, encoding="utf-8")
    assert done.returncode == 0 and "0 broken" in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize("kind", [ast.Module, ast.ClassDef])
def test_every_module_and_class_says_what_it_does(kind):
    assert places(lambda node: isinstance(node, kind) and not ast.get_docstring(node)) == []


def test_no_loop_hides_a_guard_in_what_it_iterates_over():
    def hides_a_guard(node):
        source = getattr(node, "iter", None)
        return isinstance(source, ast.IfExp) and ast.unparse(source.orelse) in ("()", "[]")

    assert places(hides_a_guard) == []
