"""Parses and runs `rewire attach`."""

import itertools
import os
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

from rewire._cli import options
from rewire._log import make_log
from rewire._log.wire import from_json
from rewire._model.events import Event, Notice
from rewire._model.settings import Settings, SettingsError, seconds_from
from rewire._remote.attach import AttachError, handshake
from rewire._remote.attach.target import Target
from rewire._remote.channels.link import Message
from rewire._remote.push import places, protocol
from rewire._remote.push.protocol import PushError
from rewire._remote.push.routes import Local
from rewire._remote.push.sender import printable, programs

_DEFAULT_TIMEOUT = 10.0
_NEED_A_START = ("--restart", "--preload", "--grace-period", "--stay")
_IMPLIED = ("--no-restart", "--listen")
_ONLY_FOR_SHOWING = ("quiet", "verbose", "log-format")
_OPTIONS = options.OPTIONS | {
    "--timeout": ("SECONDS", f"how long the process may take to answer ({_DEFAULT_TIMEOUT:g})")
}


class _Request(NamedTuple):
    """What the command line asks for."""

    pid: int
    given: list[tuple[str, object]]
    settings: Settings
    """The options alone. The target adds its own pyproject.toml."""
    timeout: float


def attach_command(arguments: list[str]) -> int:
    try:
        if request := _parse(arguments):
            if sys.platform != "linux":
                raise AttachError("it works only on Linux; start the program with `rewire run`")
            _Attacher(request).run()
        else:
            print(_help_text())
    except (SettingsError, AttachError, PushError) as error:
        print(f"rewire attach: {printable(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _parse(arguments: list[str]) -> _Request | None:
    """Return the request, or None for a request for help."""
    rest, words, given, timeout = list(arguments), [], [], _DEFAULT_TIMEOUT
    settings = Settings()
    while rest:
        word = rest.pop(0)
        if word in ("-h", "--help"):
            return None
        if not word.startswith("-"):
            words.append(word)
            continue
        key, value = options.take_option(word, rest, _OPTIONS, "attach")
        if f"--{key}" in _NEED_A_START:
            raise SettingsError(f"--{key} works only with `rewire run`, which starts the program")
        if key == "timeout":
            timeout = seconds_from(key, value, allow_zero=False)
        elif f"--{key}" not in _IMPLIED:
            settings.set(key, value, os.getcwd())
            given.append((key, value))
    if len(words) != 1 or not words[0].isdecimal() or len(words[0]) > 10:
        raise SettingsError("name one process by its id; see `rewire attach --help`")
    return _Request(int(words[0]), given, settings, timeout)


def _help_text() -> str:
    shown = {flag: row for flag, row in _OPTIONS.items() if flag not in _NEED_A_START + _IMPLIED}
    return options.help_text(
        ["rewire attach PID [options]"],
        "Make a running Python program follow saves, until `rewire detach PID`.",
        shown,
    )


class _Attacher:
    """Attaches to a process unless that is done already, and on a terminal shows its log."""

    def __init__(self, request: _Request) -> None:
        self._request = request
        self._target = Target(request.pid)
        self._stays = os.isatty(1) and os.isatty(2)
        settings = request.settings
        self._log: Callable[[Event], None]
        self._log = make_log(verbosity=settings.verbosity, format=settings.log_format)
        self._followed: Iterator[Message] | None = None

    def run(self) -> None:
        if self._target.pid in places.listening_sockets():
            self._join()
        else:
            self._target.check()
            self._attach()
        if self._followed:
            self._show(self._followed)

    def _join(self) -> None:
        target = self._target
        (status,) = programs(Local(), target.pid)
        if "error" in status:
            raise AttachError(f"{target} is already under rewire, but {status['error']}")
        if not status.get("attached"):
            raise AttachError(f"{target} is already under rewire")
        if any(key not in _ONLY_FOR_SHOWING for key, _ in self._request.given):
            raise AttachError(
                f"{target} is already attached; for other options, "
                f"run `rewire detach {target.pid}` first"
            )
        self._follow()
        self._log(Notice("info", f"{target} is already attached"))

    def _attach(self) -> None:
        target, request = self._target, self._request
        adoption: Message = {}
        log_file = None
        for reply in handshake.attach(target, request.given, request.timeout):
            if "log" in reply:
                self._log, log_file = make_log(**reply["log"]), reply["log_file"]
            elif "event" in reply:
                if not self._followed:  # or it would be shown twice
                    self._log(from_json(reply["event"]))
            elif "adopted" in reply:
                adoption = reply
                self._follow()
            elif not reply["watching"]:
                raise AttachError(f"{target} is attached, but cannot watch for saves")
        count, folders = adoption["adopted"], ", ".join(adoption["folders"])
        files = "1 file" if count == 1 else f"{count} files"
        self._log(Notice("info", f"attached to {target}, which follows {files} in {folders}"))
        if not count:
            self._log(Notice("warning", "it has imported nothing from there; try --watch PATH"))
        if workers := ", ".join(map(str, target.workers())):
            text = f"its children that were already running do not follow ({workers})"
            self._log(Notice("warning", f"{text}; attach to each"))
        if not self._stays:
            place = log_file or f"its standard error ({target.standard_error()})"
            self._log(Notice("info", f"its log goes to {place}"))

    def _follow(self) -> None:
        """On a terminal, have the process send its log here from now on."""
        if self._stays:
            replies = Local().exchange(protocol.message(action="log", pid=self._target.pid))
            if "error" in (first := next(replies)):
                raise AttachError(str(first["error"]))
            self._followed = itertools.chain([first], replies)

    def _show(self, replies: Iterator[Message]) -> None:
        target = self._target
        ending = f"{target} has ended"
        try:
            self._log(Notice("info", "showing its log; Ctrl-C leaves it attached"))
            for reply in replies:
                if "event" in reply:
                    self._log(from_json(reply["event"]))
                elif reply.get("detached"):
                    ending = f"{target} was detached"
        except PushError:  # it had no time for a last word
            pass
        except KeyboardInterrupt:
            ending = f"{target} still follows saves, until `rewire detach {target.pid}`"
            raise
        finally:
            self._log(Notice("info", ending))
