"""Set up a virtual environment in the checkout, and run the demo, the tests or the linters."""

import argparse
import os
import runpy
import subprocess
import sys
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
# The large libraries and the old ones have environments of their own.
HAS_ITS_OWN = sys.argv[1:2] in (["models"], ["floors"])
NAME = sys.argv[1] if HAS_ITS_OWN else "{}.{}".format(*sys.version_info)
ENVIRONMENT = CHECKOUT / f".venv-{NAME}"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

WORKERS = str(min(2 * (os.cpu_count() or 1), 8))  # the tests mostly wait for other processes

MODEL_TESTS = ["tests/models", "tests/test_scenarios.py", "-k", "models or interfaces"]

# A test or two of each plugin, and of each use of a library that rewire depends on.
FLOOR_TESTS = [
    "tests/apply/test_classes_kinds.py::test_pydantic[gains_fields]",
    "tests/apply/test_classes_kinds.py::test_pydantic[generic_model]",
    "tests/bytecode/test_rewrite_shapes.py",
    "tests/cli/test_dump.py::test_shows_the_prologue_and_the_loop_check_of_one_method",
    "tests/log/test_log.py",
    "tests/watch/test_watch.py::test_every_way_of_saving_lands[observer]",
    *(
        f"tests/integrations/test_{name}"
        for name in (
            "activation.py::test_a_library_that_came_before_rewire_follows_and_loads_nothing_of_a_reload[attrs]",
            "celery.py::test_a_worker_runs_tasks_as_they_are_declared_now[solo]",
            "cloudpickle.py",
            "dask.py::test_a_local_cluster_needs_no_option_and_a_fixed_key_is_named",
            "debugpy.py::test_stepping_goes_on_line_by_line_in_the_edited_function",
            "django.py::test_included_patterns_and_their_names_follow",
            "django.py::test_a_model_gains_methods_and_refuses_fields",
            "fastapi.py",
            "flask.py",
            "ipython.py",
            "loky.py::test_workers_follow_before_they_get_the_next_job",
            "numba.py::test_ufuncs_and_jitclasses_follow",
            "server_restarts.py::test_body_lands_in_place_and_start_up_code_restarts[script]",
            "server_restarts.py::test_body_lands_in_place_and_start_up_code_restarts[gunicorn]",
            "servers.py::test_no_request_fails_as_routes_change[fastapi]",
            "sqlalchemy.py",
            "textual.py::test_screen_is_as_at_a_fresh_start_and_keeps_its_state",
            "textual.py::test_on_a_terminal_the_log_is_a_notification_and_an_error_pauses",
            "tqdm.py",
        )
    ),
]
# The old Starlette needs the old httpx, and the old gunicorn `pkg_resources`.
FLOOR_TOOLS = ["httpx<0.28", "setuptools<80", "hypothesis", "ipykernel", "ipython==8.12"]
FLOOR_TOOLS += ["pexpect", "pyte", "pytest", "pytest-timeout", "pytest-xdist"]

MYPY_ELSEWHERE = [
    ["mypy", "--platform", name, "--cache-dir", f".mypy_cache/{name}"]
    for name in ("linux", "darwin", "win32")
    if name != sys.platform
]

# For each task: the extras that it needs, and the modules that it runs.
TASKS = {
    "demo": ("", [["rewire", "run", "fixtures/demo/demo.py"]]),
    "test": ("[test]", [["compileall", "-q", "rewire"], ["pytest", "-n", WORKERS]]),
    "models": ("[models]", [["compileall", "-q", "rewire"], ["pytest", "-n", "2", *MODEL_TESTS]]),
    "floors": ("", [["pytest", "-n", "2", "--dist", "loadfile", "-W", "ignore", *FLOOR_TESTS]]),
    "lint": (
        "[test,lint]",
        [["ruff", "check"], ["ruff", "format", "--check"], *MYPY_ELSEWHERE, ["mypy"]],
    ),
}


def oldest_releases() -> list[str]:
    """Pin rewire's dependencies, and the libraries that have a plugin, to the oldest supported."""
    import tomllib  # only now, so that an old Python gets as far as its message

    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text("utf-8"))["project"]
    table = runpy.run_path(str(CHECKOUT / "rewire/_integrations/__init__.py"))["OLDEST_RELEASES"]
    own = [each.replace(">=", "==") for each in project["dependencies"]]
    return own + [f"{name}=={version}" for name, version in table.values()]


def has_pip() -> bool:
    """Tell whether the environment works. Its making may have been cut short."""
    command = [PYTHON, "-m", "pip", "--version"]
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except OSError:
        return False


def make_environment() -> None:
    if not has_pip():
        # A copy of an interpreter may not find its libraries, as with uv's on macOS.
        venv.create(ENVIRONMENT, clear=True, symlinks=os.name != "nt", with_pip=True)


def set_up(extras: str) -> None:
    """Install what a task needs, unless that and pyproject.toml are as they were last time."""
    wanted = ["--editable", f".{extras}"]
    if NAME == "floors":
        wanted += ["--no-compile", *oldest_releases(), *FLOOR_TOOLS]
    stamp = ENVIRONMENT / f"installed{extras}"
    settings = (CHECKOUT / "pyproject.toml").read_bytes() + " ".join(wanted).encode()
    if PYTHON.exists() and stamp.exists() and stamp.read_bytes() == settings:
        return
    make_environment()
    subprocess.run([PYTHON, "-m", "pip", "install", "--quiet", *wanted], cwd=CHECKOUT, check=True)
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
    except subprocess.CalledProcessError as error:
        said = error.output.decode(errors="replace") if error.output else ""  # by ensurepip
        parser.exit(1, f"{said}the installation failed; pip's message is above\n")
    for command in (*first, last + options.arguments):
        if status := run(command):
            return status
    return 0


if __name__ == "__main__":
    sys.exit(main())
