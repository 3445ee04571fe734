"""Has gdb hand Python code to the main thread of a process.

gdb stops the thread anywhere, even inside `malloc`. So as a rule it only queues the code, which
the interpreter runs between two instructions. A thread that waits in a system call reaches no
instruction. If it has let go of the GIL, the code runs on top of the wait, as a callback from C
would, and the system call then goes on.
"""

import contextlib
import os
import subprocess
import tempfile
from typing import IO

from rewire._remote.attach import AttachError
from rewire._remote.attach.target import Target, Wait

_DELIVERED = "rewire: delivered"
_TOO_EARLY = "rewire: too early"

# Every function is cast to its type, since the interpreter may have no debug information.
_SCRIPT = r"""
sharedlibrary /libpython\|/libc[.-]\|/libpthread\|/ld-
set language c
handle all nostop noprint pass
handle SIGINT nostop noprint pass
thread 1

# An old gdb cannot write the registers of a new processor, and a call would then never be undone.
if !$_isvoid($xmm15)
  set $kept = $xmm15.v2_int64[0]
  set $xmm15.v2_int64[0] = ~$kept
  set $xmm15.v2_int64[0] = $kept
end

set $waits = (long) $sp == {stack_pointer} && (long) $pc == {instruction_pointer}
# A wait for a part of the runtime is one for the GIL, and those cannot be nested.
set $waits = $waits && (unsigned long) ({first_argument} - (long) &_PyRuntime) >= {runtime_size}

if !((int (*)(void)) Py_IsInitialized)()
  echo {too_early}\n
else
  if ((int (*)(void)) PyGILState_Check)()
    set $waits = 0
  end
  if $waits || {may_queue}
    # Private, anonymous memory. gdb's own way of passing a text would call malloc.
    set $code = ((long (*)(long, long, int, int, int, long)) mmap)(0, {size}, 3, 0x22, -1, 0)
    restore {code_file} binary $code
    if $waits
      set $gil = ((int (*)(void)) PyGILState_Ensure)()
      # A Ctrl-C that came while the GIL was taken is meant for the program's wait.
      set $interrupted = ((int (*)(void)) PyOS_InterruptOccurred)()
      if !$interrupted
        call (void) ((int (*)(long)) PyRun_SimpleString)($code)
        echo {delivered}\n
      end
      call ((void (*)(int)) PyGILState_Release)($gil)
      call (void) ((int (*)(long, long)) munmap)($code, {size})
      if $interrupted
        queue-signal SIGINT
      end
    else
      if ((int (*)(void *, long)) Py_AddPendingCall)(&PyRun_SimpleString, $code) == 0
        echo {delivered}\n
      end
    end
  end
end
"""


class GdbRun:
    """Runs gdb once. It must never be killed, since the target would not get out of its call."""

    def __init__(
        self, gdb: str, target: Target, code: str, wait: Wait | None, *, may_queue: bool
    ) -> None:
        self.wait = wait
        self._target = target
        # Files without names: nobody else can open them, and nothing is left if we are killed.
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        text = code.encode() + b"\0"
        with tempfile.TemporaryFile() as code_file, tempfile.TemporaryFile() as script_file:
            script = _SCRIPT.format(
                **(wait or Wait(0, 0, 0))._asdict(),
                runtime_size=target.runtime_size,
                may_queue=int(may_queue),
                size=len(text),
                code_file=_handed_over(code_file, text),
                delivered=_DELIVERED,
                too_early=_TOO_EARLY,
            )
            command = [gdb, "-nx", "-batch", "--readnever", "-p", str(target.pid)]
            command += ["-iex", "set auto-load off", "-iex", "set auto-solib-add off"]
            command += ["-x", _handed_over(script_file, script.encode())]
            try:
                self._process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=self._output,
                    stderr=subprocess.STDOUT,
                    pass_fds=(code_file.fileno(), script_file.fileno()),
                    env=_environment(),
                    start_new_session=True,  # out of the reach of Ctrl-C
                )
            except OSError as error:
                self._output.close()
                raise AttachError(f"cannot run {gdb}: {error.strerror}") from None

    def ends_within(self, seconds: float) -> bool:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)
        return self._process.returncode is not None

    def outcome(self) -> tuple[bool, bool]:
        """Return whether gdb, which has ended, reached the interpreter, and left it the code."""
        with self._output:
            self._output.seek(0)
            output = self._output.read().decode(errors="replace")
        if self._process.returncode and _DELIVERED not in output:
            if "is already traced" in output:  # by the gdb of another command, for a moment
                return False, False
            if "ptrace: Operation not permitted" in output:
                raise self._target.tracing_forbidden()
            lines = output.partition("Error in sourced command file:")[2] or output
            reason = " ".join(lines.split())[-300:] or f"status {self._process.returncode}"
            raise AttachError(f"gdb could not reach {self._target}: {reason}")
        return _TOO_EARLY not in output, _DELIVERED in output

    def leave(self) -> None:
        self._output.close()


def _handed_over(file: IO[bytes], content: bytes) -> str:
    """Fill a file, and return the path by which a child that inherits it can open it."""
    file.write(content)
    file.flush()
    return f"/proc/self/fd/{file.fileno()}"


def _environment() -> dict[str, str]:
    """Return ours, without what would misdirect gdb's own Python or have it download symbols."""
    unwanted = ("PYTHON", "DEBUGINFOD")
    kept = {key: value for key, value in os.environ.items() if not key.startswith(unwanted)}
    return kept | {"LC_ALL": "C"}
