"""Gives each command that `subprocess` starts the environment that leads back to this process."""

from __future__ import annotations

import os
import sys
from _thread import allocate_lock

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping
    from types import ModuleType
    from typing import Any

    from rewire._remote.processes.subprocesses.door import Door
    from rewire._session.session import Session

_STARTUP_FOLDER = os.path.join(os.path.dirname(os.path.abspath(__file__)), "startup")
_VARIABLE = "REWIRE_PARENT"  # `sitecustomize` reads it
_ISOLATING_FLAGS = frozenset("EIS")
_COMMAND, _ENV = 1, 7  # among the arguments of `Popen._execute_child`, on every platform


def follow_subprocesses(session: Session) -> None:
    session.hook.when_imported("subprocess", _Launcher(session).patch)


class _Launcher:
    """Patches `Popen`, and opens the door for its children when the first one starts."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._doors: dict[int, Door] = {}  # by process, since a forked child needs its own
        self._lock = allocate_lock()
        self._has_named_isolation = False

    def patch(self, subprocess: ModuleType) -> None:
        original = subprocess.Popen._execute_child

        def _execute_child(*args: Any) -> Any:
            if self._session.current is self._session:
                env = self._environment(args[_COMMAND], args[_ENV])
                args = (*args[:_ENV], env, *args[_ENV + 1 :])
            return original(*args)

        subprocess.Popen._execute_child = _execute_child
        self._session.call_on_close(lambda: setattr(subprocess.Popen, "_execute_child", original))

    def _environment(self, command: Any, given: Mapping[Any, Any] | None) -> Any:
        try:
            address = self._door().address
        except OSError as error:
            self._session.reports.notice("warning", f"a subprocess will not follow edits: {error}")
            return given
        self._name_isolation(command)
        variables = os.environ if given is None else given
        decoded = {os.fsdecode(name): value for name, value in variables.items()}
        earlier = [os.fsdecode(decoded["PYTHONPATH"])] if decoded.get("PYTHONPATH") else []
        path = os.pathsep.join([_STARTUP_FOLDER, *earlier])
        return decoded | {"PYTHONPATH": path, _VARIABLE: address}

    def _door(self) -> Door:
        from rewire._remote.processes.subprocesses.door import Door

        with self._lock:
            door = self._doors.get(os.getpid())
            if door is None or not door.is_intact():
                door = self._doors[os.getpid()] = Door(self._session)
            return door

    def _name_isolation(self, command: Any) -> None:
        """Say so once if this very interpreter is told to ignore what would start rewire in it."""
        if self._has_named_isolation or not isinstance(command, list | tuple) or not command:
            return
        if command[0] != sys.executable:
            return
        for word in map(str, command[1:]):
            if not word.startswith("-") or word[1:2] in ("c", "m", "-"):
                return
            if word[1:2] not in ("W", "X") and _ISOLATING_FLAGS.intersection(word):
                self._has_named_isolation = True
                text = f"a subprocess will not follow edits, because Python is started with {word}"
                self._session.reports.notice("warning", text)
                return
