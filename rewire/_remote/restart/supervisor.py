"""Decide when the program starts, stops, waits and is done."""

from __future__ import annotations

import os
import sys
import time

from rewire._log import make_log
from rewire._model.settings import Settings, SettingsError
from rewire._remote.restart import mailbox
from rewire._remote.restart.host import Host
from rewire._remote.restart.preload import preload, reseed

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Literal


class Supervisor:
    def __init__(self, settings: Settings, post: mailbox.Mailbox) -> None:
        self._settings = settings
        self._mailbox = post
        self._log = make_log(verbosity=settings.verbosity, format=settings.log_format)
        self._retried_unasked = False
        self._host: Host
        if sys.platform != "win32" and hasattr(os, "fork"):
            from rewire._remote.restart.posix import PosixHost

            self._host = PosixHost(post, settings.grace_period, fork=bool(settings.preload))
        else:
            self._host = Host(post, settings.grace_period)

    def run(self) -> int | None:
        """Return the exit status, or None in a forked process that is to run the program."""
        host = self._host
        try:
            self._preload()
        except SettingsError as error:
            print(f"rewire run: {error}", file=sys.stderr)
            return host.finish(2)
        host.heed_signals()
        while host.ending is None:
            self._mailbox.empty()
            started = time.time()
            if host.start():
                reseed()
                return None
            if (status := self._follow(started)) is not None:
                return host.finish(status)
        return host.finish(host.ending)

    def _preload(self) -> None:
        if hasattr(os, "fork"):
            preload(self._settings)
        elif self._settings.preload:
            self._say("warning", "--preload is ignored, because this system cannot fork")

    def _follow(self, started: float) -> int | None:
        """See one run through. Return its status if it is to be the last."""
        host = self._host
        while host.status is None and mailbox.RESTART not in self._mailbox.read():
            host.wait()
        messages = self._mailbox.read()
        if host.status is not None and host.was_asked_to_end():
            status = host.status
            if status < 0:
                self._stop()  # it had no chance to stop what it started
            return status
        if mailbox.RESTART in messages:
            self._retried_unasked = False
            self._stop()
        elif mailbox.CRASHED in messages or host.died_of_a_fault():
            self._stop()
            self._await_save(messages.get(mailbox.SAW_SAVE, started))
        else:
            return host.status
        if host.ending is None:
            self._say("info", "restarting the program")
        return None

    def _stop(self) -> None:
        if not self._host.stop():
            grace = self._settings.grace_period
            text = f"the program had not stopped {grace:g} s after SIGTERM, so it was killed"
            self._say("warning", f"{text}; --grace-period sets that time")

    def _await_save(self, seen_until: float) -> None:
        from rewire._remote.restart.saves import NextSave

        with NextSave(self._settings, self._log, self._host.wake) as save:
            # The fix may have been saved as the program died. But a program that writes a Python
            # file itself would loop, so this excuse does not work twice in a row.
            self._retried_unasked = not self._retried_unasked and save.came_since(seen_until)
            if not self._retried_unasked:
                self._say("error", "the program crashed; waiting for a save to start it again")
                while not save.came and self._host.ending is None:
                    self._host.wait()

    def _say(self, level: Literal["info", "warning", "error"], text: str) -> None:
        from rewire._model.events import Notice

        self._log(Notice(level, text))
