"""Decides when the program starts, stops, waits and is done."""

from __future__ import annotations

import os
import sys
import time

from rewire._log import make_log
from rewire._model.settings import Settings, SettingsError
from rewire._remote.restart import messages
from rewire._remote.restart.preload import preload, reseed
from rewire._remote.restart.runner import Runner

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Literal

    from rewire._remote.restart.between_runs import BetweenRuns


class Supervisor:
    """Runs the program again and again, until it ends by itself or the user ends it."""

    def __init__(self, settings: Settings, message_file: messages.MessageFile) -> None:
        self._settings = settings
        self._message_file = message_file
        self._log = make_log(
            verbosity=settings.verbosity, format=settings.log_format, file=settings.log_file
        )
        self._restarted_without_waiting = False
        self._is_server = settings.replaces_reloader
        self._runner: Runner
        self._between_runs: BetweenRuns | None = None
        if sys.platform != "win32" and hasattr(os, "fork"):
            from rewire._remote.restart import between_runs
            from rewire._remote.restart.posix_runner import PosixRunner

            self._between_runs = kept = between_runs.BetweenRuns(settings, message_file, self._log)
            self._runner = PosixRunner(message_file, settings.grace_period, kept.may_fork)
        else:
            self._runner = Runner(message_file, settings.grace_period)

    def run(self) -> int | None:
        """Return the exit status, or None in a forked process that is to run the program."""
        runner = self._runner
        try:
            self._preload()
        except SettingsError as error:
            print(f"rewire run: {error}", file=sys.stderr)
            return runner.finish(2)
        runner.handle_pending_signals()
        while runner.exit_status is None:
            self._message_file.empty()
            started = time.time()
            if kept := self._between_runs:
                kept.sockets.pass_on()
            if runner.start():
                if kept:
                    kept.sockets.leave_to_the_program()
                reseed()
                return None
            if (status := self._supervise_one_run(started)) is not None:
                return runner.finish(status)
        return runner.finish(runner.exit_status)

    def _preload(self) -> None:
        if hasattr(os, "fork"):
            preload(self._settings)
        elif self._settings.preload:
            self._notice("warning", "--preload is ignored, because this system cannot fork")

    def _supervise_one_run(self, started: float) -> int | None:
        """Wait for one run to end or to ask for a restart. Return its status if it is the last."""
        runner = self._runner
        posted = self._await_end()
        self._is_server |= messages.SERVER in posted
        if runner.status is not None and runner.was_asked_to_end():
            status = runner.status
            if status < 0:
                self._stop()  # it had no chance to stop what it started
            return status
        has_failed = messages.CRASHED in posted or runner.has_crashed() or self._has_failed(posted)
        if messages.PRELOADED_TOO_EARLY in posted and (has_failed or messages.RESTART in posted):
            self._stop()
            self._notice("info", "restarting: a preloaded library has missed a new variable")
            return None
        if messages.RESTART in posted:
            self._restarted_without_waiting = False
            self._stop()
        elif has_failed:
            self._stop()
            self._await_save(posted.get(messages.SAW_SAVE, started))
        else:
            return runner.status
        if runner.exit_status is None and messages.EXPLAINED not in posted:
            self._notice("info", "restarting the program")
        return None

    def _await_end(self) -> dict[str, float]:
        """Return the messages of a run once it has ended, or has asked for a restart."""
        runner, kept = self._runner, self._between_runs
        while True:
            has_ended = runner.status is not None
            posted = self._message_file.read()
            if kept:
                kept.hear(posted)
            if has_ended or messages.RESTART in posted:
                return posted
            if kept and kept.work(posted):
                runner.handle_pending_signals()
            else:
                runner.wait()

    def _has_failed(self, posted: dict[str, float]) -> bool:
        """Tell whether a server has given up on its app, as most do with a status of their own."""
        has_no_port = messages.NO_ADDRESS in posted and messages.LISTENING not in posted
        return self._is_server and (self._runner.status or 0) > 0 and not has_no_port

    def _stop(self) -> None:
        if self._between_runs:
            self._between_runs.sockets.let_requests_wait()
        if not self._runner.stop():
            grace = self._settings.grace_period
            text = f"the program had not stopped {grace:g} s after SIGTERM, so it was killed"
            self._notice("warning", f"{text}; --grace-period sets that time")

    def _await_save(self, seen_until: float) -> None:
        from rewire._remote.restart.next_save import NextSave

        with NextSave(self._settings, self._log, lambda path: self._runner.wake()) as save:
            # The fix may have been saved as the program died. But a program that writes a Python
            # file itself would loop, so the wait is not skipped twice in a row.
            self._restarted_without_waiting = (
                not self._restarted_without_waiting and save.came_since(seen_until)
            )
            if not self._restarted_without_waiting:
                self._notice("error", "the program crashed; waiting for a save to start it again")
                while not save.came and self._runner.exit_status is None:
                    self._runner.wait()

    def _notice(self, level: Literal["info", "warning", "error"], text: str) -> None:
        from rewire._model.events import Notice

        self._log(Notice(level, text))
