"""Set up a virtual environment in the checkout, and run the demo, the tests or the linters."""

import argparse
import os
import subprocess
import sys
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
# The large libraries have an environment of their own, so that the usual tests stay light.
NAME = "models" if sys.argv[1:2] == ["models"] else "{}.{}".format(*sys.version_info)
ENVIRONMENT = CHECKOUT / f".venv-{NAME}"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

WORKERS = str(min(2 * (os.cpu_count() or 1), 8))  # the tests mostly wait for other processes

MODEL_TESTS = ["tests/models", "tests/test_scenarios.py", "-k", "models or interfaces"]

# For each task: the extras that it needs, and the modules that it runs.
TASKS = {
    "demo": ("", [["rewire", "run", "fixtures/demo/demo.py"]]),
    "test": ("[test]", [["compileall", "-q", "rewire"], ["pytest", "-n", WORKERS]]),
    "models": ("[models]", [["compileall", "-q", "rewire"], ["pytest", "-n", "2", *MODEL_TESTS]]),
    "lint": ("[test,lint]", [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"]]),
}


def set_up(extras: str) -> None:
    """Installing is skipped for as long as pyproject.toml stays the same."""
    stamp = ENVIRONMENT / f"installed{extras}"
    settings = (CHECKOUT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == settings:
        return
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    install = [PYTHON, "-m", "pip", "install", "--quiet", "--editable", f".{extras}"]
    subprocess.run(install, cwd=CHECKOUT, check=True)
    stamp.write_bytes(settings)


def run(command: list[str]) -> int:
    with subprocess.Popen([PYTHON, "-m", *command], cwd=CHECKOUT) as child:
        while True:
            try:
                return child.wait()
            except KeyboardInterrupt:  # the child has had it too, and decides
                continue


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=TASKS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for the task's last command")
    options = parser.parse_args()
    if sys.version_info < (3, 11):  # noqa: UP036
        parser.error("rewire needs Python 3.11 or later")
    extras, (*first, last) = TASKS[options.task]
    try:
        set_up(extras)
    except subprocess.CalledProcessError:
        parser.exit(1, "the installation failed; pip's message is above\n")
    for command in (*first, last + options.arguments):
        if status := run(command):
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main())
