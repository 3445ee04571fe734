"""Gets the bootstrap into a process, by `sys.remote_exec` where there is one, and by gdb."""

import os
import shutil
import sys
from collections.abc import Callable

from rewire._remote.attach import AttachError, bootstrap
from rewire._remote.attach.gdb import GdbRun
from rewire._remote.attach.target import Target, Wait

_GDB_LEAVES_WITHIN = 2.0

# This runs among the globals of `__main__`, so it binds no name. An error that escaped from a
# pending call would be raised in the program. Ctrl-C is sent again, from outside this code.
_FRAME = """\
try:
    __import__("builtins").exec({source!a}, {{"__name__": "rewire_bootstrap"}})
except KeyboardInterrupt:
    __import__("_thread").start_new_thread(
        __import__("_signal").pthread_kill, (__import__("_thread").get_ident(), 2)
    )
except Exception:
    pass
"""


def bootstrap_code(**arguments: object) -> str:
    """Return a program that calls `bootstrap.enter`, and needs no file for it."""
    with open(bootstrap.__file__, encoding="utf-8") as stream:
        return _FRAME.format(source=f"{stream.read()}\nenter(**{arguments!a})\n")


class Injection:
    """Takes the steps that make a process run some code, as its state calls for them."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._gdb = shutil.which("gdb")
        self._remote_exec: Callable[[int, str], None] | None = getattr(sys, "remote_exec", None)
        self._run: GdbRun | None = None
        self._is_delivered = False
        self._tried_waits: set[Wait | None] = set()
        if not (self._gdb or self._remote_exec):
            raise AttachError("attaching needs gdb before Python 3.14, and there is none on PATH")

    def advance(self, code: str, script_path: str) -> None:
        """Take the next step, if one is due. `script_path` is a private place for the code."""
        if run := self._run:
            if not run.ends_within(0):
                return
            self._run = None
            was_reached, delivered = run.outcome()
            self._is_delivered |= delivered
            if was_reached:
                self._tried_waits.add(run.wait)
        elif self._remote_exec and not self._is_delivered:
            self._queue_script(self._remote_exec, code, script_path)
            self._is_delivered = True
        elif self._gdb:
            wait = self._target.steady_wait()
            if not self._is_delivered or (wait and wait not in self._tried_waits):
                may_queue = not self._is_delivered
                self._run = GdbRun(self._gdb, self._target, code, wait, may_queue=may_queue)

    def _queue_script(self, remote_exec: Callable[[int, str], None], code: str, path: str) -> None:
        # The target may read it long after we have gone, and complains if it is missing.
        removal = f"try:\n    __import__('os').unlink({path!a})\nexcept OSError:\n    pass\n"
        with open(path, "w", opener=lambda file, flags: os.open(file, flags, 0o600)) as script:
            script.write(removal + code)
        try:
            remote_exec(self._target.pid, path)
        except Exception as error:
            os.unlink(path)
            if isinstance(error, PermissionError):
                raise self._target.tracing_forbidden() from None
            raise AttachError(f"sys.remote_exec could not reach {self._target}: {error}") from None

    def start_over(self) -> None:
        """Forget the steps so far, since the code has run at a moment that did not suit it."""
        self.close()
        self._is_delivered = False
        self._tried_waits.clear()

    def why_no_answer(self) -> str:
        if not self.close():
            return "a thread seems to be in a long C call, and gdb will let go of it afterwards"
        if not self._gdb and self._target.steady_wait():
            return "its main thread is waiting, and only gdb can reach it there"
        return "it seems to be in a long C call"

    def close(self) -> bool:
        """Give gdb a moment to let go of the target, and return whether it has."""
        run, self._run = self._run, None
        if run is None:
            return True
        run.leave()
        return run.ends_within(_GDB_LEAVES_WITHIN)
