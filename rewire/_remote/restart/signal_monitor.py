"""Runs a small process that tells which signals the whole process group got. POSIX only.

A signal does not say whether it was sent to one process or to the whole group, as Ctrl-C is. The
supervisor has to pass on the first kind only, so it asks whether the monitor got the signal too.
The monitor also outlives a supervisor that is killed outright, and ends the program then.
"""

import contextlib
import os
import signal
import struct
import sys
from collections.abc import Callable

from rewire._remote.restart import process_tree

assert sys.platform != "win32"

_MESSAGE = struct.Struct("ci")
_GOT_SIGNAL, _PROGRAM_IS = b"?", b"="


class SignalMonitor:
    """Forks the monitor process, and asks it questions over a pipe.

    The signals to ask about must already be blocked, so that they stay pending in the monitor.
    """

    def __init__(self, clean_up: Callable[[], None]) -> None:
        questions, self._questions = os.pipe()
        self._answers, answers = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            try:
                self.disconnect()
                for stream in {0, 1, 2} - {questions, answers}:
                    with contextlib.suppress(OSError):
                        os.close(stream)
                _serve(questions, answers)
                clean_up()
            finally:
                os._exit(0)
        os.close(questions)
        os.close(answers)

    def has_received(self, number: int) -> bool:
        try:
            os.write(self._questions, _MESSAGE.pack(_GOT_SIGNAL, number))
            return os.read(self._answers, 1) == b"y"
        except OSError:
            return False

    def set_program(self, pid: int) -> None:
        """Name the process to end if the supervisor vanishes, or none with 0."""
        with contextlib.suppress(OSError):
            os.write(self._questions, _MESSAGE.pack(_PROGRAM_IS, pid))

    def disconnect(self) -> None:
        os.close(self._questions)
        os.close(self._answers)


def _serve(questions: int, answers: int) -> None:
    program = 0
    while message := os.read(questions, _MESSAGE.size):
        kind, number = _MESSAGE.unpack(message)
        if kind == _PROGRAM_IS:
            program = number
            continue
        pending = number in signal.sigpending()
        if pending:
            signal.sigwait([number])
        with contextlib.suppress(OSError):
            os.write(answers, b"y" if pending else b"n")
    if program:
        process_tree.send(process_tree.with_descendants([program]), signal.SIGKILL)
