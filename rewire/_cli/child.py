"""Runs a program that `subprocess` has started under rewire, as `rewire run` would have."""

from __future__ import annotations

import os
import sys
from _frozen_importlib import ModuleSpec

from rewire._cli.program import Program
from rewire._remote.processes.subprocesses.joining import join_parent
from rewire._session.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import CodeType
    from typing import Any


def follow_parent(connect: Callable[[], object], knock: str, answer: str) -> None:
    """Open a worker's session, while the interpreter is still starting."""
    join_parent(connect(), knock, answer)
    session, script = Session.current, sys.argv[0]
    assert session
    if script not in ("-", "-c", "-m") and os.path.isfile(script):
        if session.hook.selector.decide(os.path.abspath(script))[0]:
            sys.path_hooks.insert(0, _ScriptRunner(script).claim)


class _ScriptRunner:
    """Has Python run its script through us, since no import hook sees a script.

    Python first asks the path hooks whether the file is an archive. If one claims it, Python runs
    the `__main__` that the hook's finder gives.
    """

    def __init__(self, script: str) -> None:
        self._program = Program(script, sys.argv[1:], is_module=False)

    def claim(self, path: str) -> _ScriptRunner:
        if os.path.abspath(path) != os.path.abspath(self._program.file):
            raise ImportError
        sys.path_hooks.remove(self.claim)
        return self

    def find_spec(self, name: str, target: object = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, origin=self._program.file) if name == "__main__" else None

    def get_code(self, name: str) -> CodeType:
        return compile("__loader__.run()", "<rewire>", "exec")

    def run(self) -> None:
        sys.path_importer_cache.pop(sys.path[0], None)
        if sys.flags.safe_path:  # an archive goes on the path even then
            del sys.path[0]
        self._program.prepare_process()
        session = Session.current
        self._program.run(session.script_code if session else lambda file: None)
