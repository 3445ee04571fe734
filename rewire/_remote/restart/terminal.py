"""Undoes what a program that was stopped left behind on its terminal. POSIX only."""

import contextlib
import os
import sys
import termios

assert sys.platform != "win32"

# Leave the alternate screen, show the cursor, and stop mouse reports and bracketed paste.
_LEAVE_FULL_SCREEN = b"\x1b[?1047l\x1b[?25h\x1b[?1000l\x1b[?1002l\x1b[?1003l\x1b[?2004l"


class Terminal:
    """Records the modes of the standard streams, to restore them later."""

    def __init__(self) -> None:
        self._blocking = {}
        self._modes = {}
        for stream in (2, 1, 0):
            with contextlib.suppress(OSError, termios.error):
                self._blocking[stream] = os.get_blocking(stream)
                self._modes[stream] = termios.tcgetattr(stream)

    def restore(self) -> None:
        for stream, blocking in self._blocking.items():
            with contextlib.suppress(OSError):
                os.set_blocking(stream, blocking)
        for stream, modes in self._modes.items():
            with contextlib.suppress(OSError, termios.error):
                if termios.tcgetattr(stream) != modes and not _in_background(stream):
                    termios.tcsetattr(stream, termios.TCSANOW, modes)
                    os.write(stream, _LEAVE_FULL_SCREEN)


def _in_background(stream: int) -> bool:
    """Return whether this job is in the background, where setting the modes would stop it."""
    try:
        return os.tcgetpgrp(stream) != os.getpgrp()
    except OSError:
        return False
