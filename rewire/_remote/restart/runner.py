"""Starts, awaits and stops the program's process, with no more than every system has."""

import os
import subprocess
import sys
import threading
import time

from rewire._remote.restart import messages

_WINDOWS_CRASHES = range(0xC0000000, 0xC000013A), range(0xC000013B, 0xD0000000)  # all but Ctrl-C


class Runner:
    """Runs one process at a time, and polls for its end, as it must on Windows."""

    def __init__(self, message_file: messages.MessageFile, grace: float) -> None:
        self._message_file = message_file
        self._grace = grace
        self._process: subprocess.Popen[bytes] | None = None
        self._woken = threading.Event()
        self.status: int | None = None
        """How the process ended, negative for a signal; None while it runs."""
        self.exit_status: int | None = None
        """The status to end with, once the user wants the supervisor itself to end."""

    def _command(self) -> tuple[list[str], dict[str, str]]:
        environment = os.environ | {messages.VARIABLE: self._message_file.address}
        return [sys.executable, *sys.orig_argv[1:]], environment

    def start(self) -> bool:
        """Start the program. Return True in a process that is to become the program."""
        command, environment = self._command()
        self._process = subprocess.Popen(command, env=environment, close_fds=False)
        self.status = None
        return False

    def wake(self) -> None:
        """End a wait, from any thread."""
        self._woken.set()

    def wait(self) -> None:
        """Return when something may have happened."""
        try:
            self._woken.wait(0.05)
            self._woken.clear()
        except KeyboardInterrupt:
            # A running program has had the same Ctrl-C, and what comes of it is up to it.
            if self.status is not None:
                self.exit_status = 130
        if self._process is not None:
            self.status = self._process.poll()

    def handle_pending_signals(self) -> None:
        """Act on the signals that came while no program ran."""

    def was_asked_to_end(self) -> bool:
        """Return whether the program's end is the user's doing, however it came about."""
        return False

    def has_crashed(self) -> bool:
        return any((self.status or 0) in codes for codes in _WINDOWS_CRASHES)

    def stop(self) -> bool:
        """End the program and all that it started. Return whether asking was enough."""
        asked = messages.STOPPING in self._message_file.read()
        if self._process is not None and sys.platform != "win32":
            self._process.terminate()
            asked = True
        deadline = time.monotonic() + self._grace
        while asked and self.status is None and time.monotonic() < deadline:
            self.wait()
        if self._process is None or self.status is not None:
            return True
        if sys.platform == "win32":
            command = ["taskkill", "/T", "/F", "/PID", str(self._process.pid)]
            subprocess.run(command, capture_output=True, check=False)
        self._process.kill()
        self.status = self._process.wait()
        return not asked

    def finish(self, status: int) -> int:
        """Return the supervisor's exit status, unless it is to die as the program did."""
        self._message_file.remove()
        return status - (1 << 32) if status >= 1 << 31 else status  # sys.exit takes a C long
