"""Starts rewire in a Python program that a program with `--subprocesses` has started.

Any interpreter may run this, however old, and nothing here may stop it from starting.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def _leave_no_trace(folder: str) -> None:
    sys.path[:] = [entry for entry in sys.path if entry != folder]
    sys.path_importer_cache.pop(folder, None)
    others = [e for e in os.environ.pop("PYTHONPATH", "").split(os.pathsep) if e != folder]
    if others:
        os.environ["PYTHONPATH"] = os.pathsep.join(others)


def _run_the_hidden_namesake() -> None:
    ours = sys.modules.pop(__name__)
    try:
        __import__(__name__)
    except ImportError as error:
        if error.name != __name__:
            raise
    finally:
        sys.modules.setdefault(__name__, ours)  # the import that is under way expects one


def _connect(place: str) -> "Any":
    import _socket

    channel = _socket.socket(_socket.AF_INET if place.isdigit() else _socket.AF_UNIX)  # type: ignore[attr-defined, unused-ignore]
    try:
        channel.settimeout(10)
        channel.connect(("127.0.0.1", int(place)) if place.isdigit() else place)
    except OSError:
        channel.close()
        raise
    return channel


def _start_rewire(folder: str, address: str) -> None:
    knock, answer, place = address.split(" ", 2)
    try:
        if sys.version_info < (3, 11) or sys.implementation.name != "cpython":
            raise RuntimeError("rewire needs CPython 3.11 or later")
        sys.path.insert(0, os.path.normpath(os.path.join(folder, *[os.pardir] * 5)))
        try:
            import rewire._own_imports.child_path
        finally:
            del sys.path[0]
        with rewire._own_imports.child_path.as_the_program_will_have_it():
            rewire._own_imports.install()
            from rewire._cli.child import follow_parent

            follow_parent(lambda: _connect(place), knock, answer)
    except Exception as error:
        # The child's own output may be data, so it is the parent that says so, if it still lives.
        try:
            channel = _connect(place)
            channel.sendall(" ".join((knock, sys.executable + ":", ascii(error))).encode() + b"\n")
            channel.close()
        except OSError:
            return


def _main() -> None:
    folder, address = os.path.dirname(__file__), os.environ.pop("REWIRE_PARENT", "")
    _leave_no_trace(folder)
    try:
        _run_the_hidden_namesake()
    finally:
        if address.count(" ") >= 2:
            _start_rewire(folder, address)


_main()
