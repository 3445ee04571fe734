"""Starts the command again under a supervisor, once the program turns out to be a server."""

import os
import sys
from types import FrameType

from rewire._model.settings import TAKEOVER_VARIABLE

_LAUNCHERS = ("rewire", "runpy", "__main__")


def is_run_by_a_tool() -> bool:
    """Tell whether a debugger or the like runs the command, and would lose hold of a new one."""
    frame: FrameType | None = sys._getframe()
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in _LAUNCHERS:
        frame = frame.f_back
    return frame is not None


class Takeover:
    """Remembers how the process began, before the program loads a .env file or changes folder."""

    def __init__(self) -> None:
        self._environment = os.environ | {TAKEOVER_VARIABLE: "1"}
        self._folder = os.getcwd()

    def __call__(self) -> None:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        os.chdir(self._folder)
        command = [sys.executable, *sys.orig_argv[1:]]
        if sys.platform != "win32":
            os.execve(sys.executable, command, self._environment)
        import subprocess

        # There, `exec` would give the shell its prompt back.
        process = subprocess.Popen(command, env=self._environment, close_fds=False)
        while True:
            try:
                os._exit(process.wait() & 0x7FFFFFFF)
            except KeyboardInterrupt:  # the child has had it too, and decides
                continue
