"""Reads single keys and Ctrl-C during a pause, and opens pdb in the paused frame."""

import os
import signal
import sys
from _thread import allocate_lock, get_ident
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType, TracebackType
from typing import Any

from rewire._bytecode import memory
from rewire._rescue import display

_STDIN = 0


class Keyboard:
    """The terminal's input, which one pause at a time may have."""

    def __init__(self) -> None:
        self._lock = allocate_lock()
        self._owner: int | None = None
        self._has_keys = False
        self._modes: Any = None
        self._own_modes: Any = None

    def _is_free(self, *, program_goes_on: bool) -> bool:
        """Tell whether keys can be read without taking them from the program or the shell."""
        if not (os.isatty(_STDIN) and os.isatty(2)) or _another_thread_reads():
            return False
        if sys.platform != "win32":
            import termios

            with suppress(OSError):  # it need not be the controlling terminal
                if os.tcgetpgrp(_STDIN) != os.getpgrp():
                    return False
            # A line editor or a full-screen program turns this off for as long as it reads keys.
            if program_goes_on and not termios.tcgetattr(_STDIN)[3] & termios.ICANON:
                return False
        return True

    @contextmanager
    def taken(self, *, program_goes_on: bool) -> Iterator[bool]:
        """Have keys arrive one by one and unechoed, if the keyboard is free. Tell whether it is.

        `program_goes_on` is true where only one task or one further thread has paused.
        """
        if self._owner == get_ident():  # a task that paused while another waits
            yield True
        elif not (self._is_free(program_goes_on=program_goes_on) and self._lock.acquire(False)):
            yield False
        else:
            self._owner = get_ident()
            try:
                self._take_single_keys()
                yield True
            finally:
                self.give_back()
                self._owner = None
                self._lock.release()

    def _take_single_keys(self) -> None:
        if sys.platform != "win32":
            import termios

            self._modes, modes = termios.tcgetattr(_STDIN), termios.tcgetattr(_STDIN)
            modes[1] |= termios.OPOST  # a full-screen program may have turned these two off
            modes[3] = modes[3] & ~(termios.ICANON | termios.ECHO) | termios.ISIG
            modes[6][termios.VMIN], modes[6][termios.VTIME] = 1, 0
            termios.tcsetattr(_STDIN, termios.TCSAFLUSH, modes)  # what was typed is not for us
            self._own_modes = termios.tcgetattr(_STDIN)
        self._has_keys = True

    def give_back(self) -> None:
        """Stop reading keys, and restore the terminal unless the program has set it since."""
        had_keys, self._has_keys = self._has_keys, False
        if sys.platform != "win32" and had_keys:
            import termios

            with suppress(termios.error):
                if termios.tcgetattr(_STDIN) == self._own_modes:
                    termios.tcsetattr(_STDIN, termios.TCSANOW, self._modes)

    def read(self) -> str:
        """Return a key that has been pressed, or nothing."""
        if self._has_keys and _another_thread_reads():  # it has come back to its prompt
            self.give_back()
        if not self._has_keys:
            return ""
        if sys.platform == "win32":
            import msvcrt

            return msvcrt.getwch() if msvcrt.kbhit() else ""
        import select

        try:
            is_ready = select.select([_STDIN], [], [], 0)[0]
            typed = os.read(_STDIN, 64) if is_ready else b""
        except OSError:
            return ""
        return "" if typed.startswith(b"\x1b") else typed[:1].decode(errors="ignore").lower()

    def debug(self, stack: list[tuple[FrameType, int]]) -> None:
        """Run pdb on the frames until the user leaves it. What is assigned there stays."""
        import pdb

        entries = None
        for frame, offset in stack:
            entries = TracebackType(entries, frame, offset, display.position(frame, offset).line)
        self.give_back()
        try:
            debugger = pdb.Pdb(nosigint=True)
            debugger.reset()
            tracer = sys.gettrace()
            debugger.interaction(None, entries)
            sys.settrace(tracer)
            memory.store_locals(stack[0][0])
        finally:
            self._take_single_keys()


def _another_thread_reads() -> bool:
    """Tell whether the innermost call of another thread uses `input` or `sys.stdin`."""
    others = (frame for ident, frame in sys._current_frames().items() if ident != get_ident())
    return any(not {"input", "stdin"}.isdisjoint(frame.f_code.co_names) for frame in others)


@contextmanager
def ctrl_c_raising() -> Iterator[None]:
    """Set the program's own handler of Ctrl-C aside, since a flag that it sets would go unread."""
    theirs = signal.getsignal(signal.SIGINT)
    try:
        if callable(theirs):
            signal.signal(signal.SIGINT, signal.default_int_handler)
    except ValueError:  # it is not the main thread
        theirs = None
    try:
        yield
    finally:
        if callable(theirs) and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, theirs)
