"""Opens a session in the target of `rewire attach`, and closes it for `rewire detach`."""

import contextlib
import os
import socket
import sys
from _thread import allocate_lock
from collections.abc import Callable

from rewire import _own_imports
from rewire._loading import registry
from rewire._loading.hook import source_file_of
from rewire._log.wire import to_json
from rewire._model.errors import describe
from rewire._model.events import Event
from rewire._model.settings import Settings, SettingsError
from rewire._remote.attach.bootstrap import READY
from rewire._remote.channels.conversation import Conversation
from rewire._remote.channels.link import Message
from rewire._remote.push.protocol import PushError
from rewire._remote.push.server import Attachment, listen
from rewire._remote.start import open_session
from rewire._runtime import frames
from rewire._session import retry, threads
from rewire._session.session import Session

_COMMAND_ANSWERS_WITHIN = 60.0

_opening_or_closing = allocate_lock()


def arrive(descriptor: int) -> None:
    """Do what the command at the other end of a socket asks. It runs in a thread of its own."""
    with Conversation(socket.socket(fileno=descriptor)) as command:
        try:
            command.send_line(READY)
            # Not under the lock: the bootstrap may have run twice, and only one gets an answer.
            request = command.receive(_COMMAND_ANSWERS_WITHIN)
            with _opening_or_closing:
                _attach(command, request)
        except Exception as error:
            known = isinstance(error, SettingsError)
            with contextlib.suppress(OSError):  # the fault may be that the command has gone
                command.send({"error": str(error) if known else describe(error)})
    with _opening_or_closing:
        if Session.current is None:
            _own_imports.uninstall()


def _attach(command: Conversation, request: Message) -> None:
    def show(event: Event) -> bool:
        with contextlib.suppress(OSError):
            command.send({"event": to_json(event)})
        return True  # if the command has gone, all this is undone and nobody need hear of it

    if Session.current:
        raise SettingsError("it is already under rewire")
    _own_imports.install()
    settings = _settings_for(request)
    log = {"verbosity": settings.verbosity, "format": settings.log_format}
    command.send({"log": log, "log_file": settings.log_file})
    session = open_session(settings, viewer=show)
    try:
        threads.run_with_short_switch_interval(session.adopt_loaded_modules)
        listen(session, Attachment(request["socket_folder"], request["interpreter"], _detach))
        folders = list(dict.fromkeys((*settings.default_folders, *settings.watch)))
        command.send({"adopted": len(registry.paths()), "folders": folders})
        # No save lands unless the command, which may have given up, is going to report success.
        command.receive(_COMMAND_ANSWERS_WITHIN)
        session.watching.start_soon()
        session.watching.start_now()
        session.reports.flush()
    except BaseException:
        session.close()
        raise
    finally:
        session.reports.remove_viewer(show)
    command.send({"watching": session.watching.automatic})


def _settings_for(request: Message) -> Settings:
    """Choose settings as `rewire run` would. An option's path starts where it was typed."""
    folders = [folder] if (folder := _program_folder()) else []
    with contextlib.suppress(OSError):  # it may have been deleted
        folders.insert(0, os.getcwd())
    root = folders[0] if folders else request["folder"]
    settings = Settings(root=root, default_folders=tuple(folders))
    settings.read_pyproject(*folders)
    for key, value in request["options"]:
        settings.set(key, value, request["folder"])
    settings.restart, settings.stay = "never", False
    settings.listen = False  # it does, but in the folder where the command looks
    settings.library_folders = tuple(_own_imports.shadows.library_folders)
    return settings


def _program_folder() -> str | None:
    """Return the script's folder, or the one in which `-m` found the module."""
    main = sys.modules.get("__main__")
    if not (file := source_file_of(main)):
        return None
    folder = os.path.dirname(os.path.realpath(file))
    for _ in range(getattr(vars(main).get("__spec__"), "name", "").count(".")):
        folder = os.path.dirname(folder)
    return folder


def _detach(close: Callable[[], None]) -> None:
    def work(task: threads.Task) -> None:
        with _opening_or_closing:
            close()

    if frames.paused or retry.waiting_calls:  # its error would go through, and cost the state
        raise PushError("a call waits for the fix of an error; save that first")
    threads.Task(work).start()
