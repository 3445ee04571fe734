"""Starts, awaits and stops the program's process where there are signals and fork.

The program stays in the supervisor's process group, so the terminal treats it as it would the
shell's own child: for input, for Ctrl-C and for job control.
"""

import contextlib
import os
import resource
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from signal import Signals

from rewire._remote.restart import process_tree
from rewire._remote.restart.messages import MessageFile
from rewire._remote.restart.runner import Runner
from rewire._remote.restart.signal_monitor import SignalMonitor  # type: ignore[attr-defined, unused-ignore]
from rewire._remote.restart.terminal import Terminal  # type: ignore[attr-defined, unused-ignore]

assert sys.platform != "win32"

_TERMINATING = {Signals.SIGINT, Signals.SIGTERM, Signals.SIGHUP, Signals.SIGQUIT}
_PASSED_ON = _TERMINATING | {Signals.SIGUSR1, Signals.SIGUSR2}
_AWAITED = _PASSED_ON | {Signals.SIGCHLD}
_FAULTS = {Signals.SIGSEGV, Signals.SIGBUS, Signals.SIGABRT, Signals.SIGFPE, Signals.SIGILL}
_TIMEOUT = 5.0


class PosixRunner(Runner):
    """Runs one process at a time, and passes signals on to it.

    If `may_fork` says so, the program is a copy of this process, and has all that it imported.
    """

    def __init__(
        self, message_file: MessageFile, grace: float, may_fork: Callable[[], bool]
    ) -> None:
        super().__init__(message_file, grace)
        self._may_fork = may_fork
        self._pid = 0
        self._asked_to_end: tuple[Signals, float] | None = None
        self._terminal = Terminal()
        self._thread = threading.get_ident()
        self._ignored = {each for each in _PASSED_ON if signal.getsignal(each) == signal.SIG_IGN}
        self._blocked = signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)
        # Some systems drop a signal that has no handler even though it is blocked.
        self._on_child = signal.signal(Signals.SIGCHLD, lambda *_: None)
        self._monitor = SignalMonitor(message_file.remove)
        self._unrelated_processes: set[int] = set()

    def start(self) -> bool:
        if not self._unrelated_processes:
            # The monitor, a preloaded package's helpers, or the shell's `> >(tee log)`.
            self._unrelated_processes = process_tree.with_descendants([os.getpid()]) - {os.getpid()}
            process_tree.adopt_orphans()
        self._asked_to_end = self.status = None
        self._pid = self._fork_program() if self._may_fork() else self._spawn_program()
        if self._pid == 0:
            return True
        self._monitor.set_program(self._pid)
        return False

    def _spawn_program(self) -> int:
        command, environment = self._command()
        return os.posix_spawn(command[0], command, environment, setsigmask=self._blocked)

    def _fork_program(self) -> int:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        with warnings.catch_warnings():
            # About the idle thread pools of numeric libraries, which are built to survive a fork.
            warnings.simplefilter("ignore", DeprecationWarning)
            pid = os.fork()
        if pid == 0:
            self._monitor.disconnect()
            signal.signal(Signals.SIGCHLD, self._on_child or signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_SETMASK, self._blocked)
        return pid

    def wake(self) -> None:
        signal.pthread_kill(self._thread, Signals.SIGCHLD)

    def wait(self) -> None:
        self._handle(Signals(signal.sigwait(_AWAITED)))
        self.handle_pending_signals()

    def handle_pending_signals(self) -> None:
        self._reap()
        # After reaping, so that a Ctrl-C which ended the program is never overlooked.
        while signal.sigpending() & _PASSED_ON:
            self._handle(Signals(signal.sigwait(_PASSED_ON)))

    def _reap(self) -> None:
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self._pid:
                    self._pid, self.status = 0, os.waitstatus_to_exitcode(ended[1])
                    self._monitor.set_program(0)

    def _handle(self, number: Signals) -> None:
        if number == Signals.SIGCHLD:
            return
        to_the_group = self._monitor.has_received(number)
        if self._pid:
            with contextlib.suppress(OSError):
                if not to_the_group or os.getpgid(self._pid) != os.getpgrp():
                    os.kill(self._pid, number)
        if number in _TERMINATING and number not in self._ignored:
            self._asked_to_end = number, time.monotonic()
            if not self._pid:
                self.exit_status = -number

    def was_asked_to_end(self) -> bool:
        """Return whether the user sent SIGTERM, or just now another signal that ends a program.

        Many programs take Ctrl-C or SIGHUP to mean something else, so those count only briefly.
        """
        if self._asked_to_end is None:
            return False
        number, moment = self._asked_to_end
        return number == Signals.SIGTERM or time.monotonic() < moment + _TIMEOUT

    def has_crashed(self) -> bool:
        return -(self.status or 0) in _FAULTS

    def stop(self) -> bool:
        deadline = time.monotonic() + self._grace
        if self._asked_to_end is not None and self._asked_to_end[0] != Signals.SIGTERM:
            self._asked_to_end = None
        others = self._program_processes(set())
        if self._pid:
            # The program goes first and alone: it may know a better way to stop its workers.
            process_tree.send([self._pid], Signals.SIGTERM)
            while self._pid and time.monotonic() < deadline:
                self._sleep(0.002)
        asked: set[int] = set()
        while (others := self._program_processes(others)) and time.monotonic() < deadline:
            process_tree.send(others - asked, Signals.SIGTERM)
            asked |= others
            self._sleep(0.01)
        asking_was_enough = not others or not self._grace
        # What even this cannot end belongs to another user, or hangs in the kernel.
        while others and time.monotonic() < deadline + _TIMEOUT:
            process_tree.send(others, Signals.SIGKILL)
            self._sleep(0.01)
            others = self._program_processes(others)
        self.handle_pending_signals()
        self._terminal.restore()
        if self._asked_to_end is not None:
            self.exit_status = -self._asked_to_end[0]
        return asking_was_enough

    def _program_processes(self, known: set[int]) -> set[int]:
        return process_tree.with_descendants(
            {os.getpid(), *known}, excluding=self._unrelated_processes
        ) - {os.getpid()}

    def _sleep(self, seconds: float) -> None:
        time.sleep(seconds)
        self.handle_pending_signals()

    def finish(self, status: int) -> int:
        self._message_file.remove()
        self._monitor.disconnect()
        with contextlib.suppress(ChildProcessError):
            os.waitpid(self._monitor.pid, 0)
        if status >= 0:
            return status
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # the program's core is the one to keep
        with contextlib.suppress(OSError):
            signal.signal(-status, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [-status])
        signal.raise_signal(-status)
        return 128 - status
