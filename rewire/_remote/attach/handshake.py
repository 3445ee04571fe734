"""Leads the command's side of attaching: it calls the target, and waits until that is watching.

    target:  ready                         or: again, or refused REASON
    command: {"options": ..., "folder": ..., "socket_folder": ..., "interpreter": ...}
    target:  {"log": ...}, {"event": ...} any number of times, {"adopted": COUNT, ...}
    command: {"confirmed": true}
    target:  {"watching": bool}

The target may send `{"error": text}` at any point. Without the confirmation it undoes its work.
"""

import contextlib
import os
import socket
import struct
import sys
import time
from collections.abc import Iterator

import rewire
from rewire._own_imports import shadows
from rewire._remote.attach import AttachError, bootstrap
from rewire._remote.attach.injection import Injection, bootstrap_code
from rewire._remote.attach.target import Target
from rewire._remote.channels.conversation import Conversation
from rewire._remote.channels.link import Message
from rewire._remote.push import places

_PACKAGE = os.path.dirname(os.path.realpath(rewire.__file__))
_BETWEEN_STEPS = 0.05
_EXTRA_SECONDS_TO_ADOPT = 60.0
_SOCKET_ENDING, _SCRIPT_ENDING = "attach", "script"


def attach(target: Target, options: list[tuple[str, object]], timeout: float) -> Iterator[Message]:
    """Yield the target's messages. To go on after "adopted" is to confirm."""
    injection = Injection(target)
    folder = places.make_socket_folder()
    target.check_that_it_sees(_PACKAGE, folder)
    _remove_leftovers(folder)
    request = {
        "options": options,
        "folder": os.getcwd(),
        "socket_folder": folder,
        "interpreter": sys.executable,
    }
    try:
        with _call(target, injection, folder, timeout) as conversation:
            conversation.send(request)
            yield from _replies(target, conversation, timeout + _EXTRA_SECONDS_TO_ADOPT)
    except TimeoutError:
        raise AttachError(f"{target} has stopped answering, and stays as it was") from None
    except (OSError, AttachError) as error:
        if target.has_ended():
            raise AttachError(f"{target} has ended") from None
        if isinstance(error, AttachError):
            raise
        raise AttachError(f"cannot talk to {target}: {error}") from None
    finally:
        injection.close()


def _replies(target: Target, conversation: Conversation, timeout: float) -> Iterator[Message]:
    reply: Message = {}
    is_confirmed = False
    while "watching" not in reply:
        try:
            reply = conversation.receive(timeout)
        except TimeoutError:
            if is_confirmed:  # it will read that as soon as it can
                return
            raise
        if "error" in reply:
            raise AttachError(f"cannot attach to {target}: {reply['error']}")
        yield reply
        if "adopted" in reply:
            conversation.send({"confirmed": True})
            is_confirmed = True


def _call(target: Target, injection: Injection, folder: str, timeout: float) -> Conversation:
    """Inject the bootstrap, and return its connection once rewire is loaded there."""
    address = os.path.join(folder, f"{os.getpid()}.{_SOCKET_ENDING}")
    script_path = os.path.join(folder, f"{target.pid}.{os.getpid()}.{_SCRIPT_ENDING}")
    libraries = [os.path.abspath(e) for e in shadows.own_path() if not shadows.is_stdlib_entry(e)]
    code = bootstrap_code(
        address=address, package=_PACKAGE, version=rewire.__version__, libraries=libraries
    )
    deadline = time.monotonic() + timeout
    with _listening_at(address) as listener:
        while not target.has_ended():
            is_late = time.monotonic() > deadline
            if not is_late:
                injection.advance(code, script_path)
            if conversation := _accept_from(target, listener):
                if _is_ready(target, conversation, timeout + _EXTRA_SECONDS_TO_ADOPT):
                    return conversation
                injection.start_over()
            elif is_late:
                break
    reason = injection.why_no_answer()
    raise AttachError(f"{target} did not answer in {timeout:g} s, and stays as it was; {reason}")


def _is_ready(target: Target, conversation: Conversation, timeout: float) -> bool:
    """Read the bootstrap's line, and close the conversation unless it is to go on."""
    with contextlib.ExitStack() as closing:
        closing.enter_context(conversation)
        answer, _, reason = conversation.receive_line(timeout).partition(b" ")
        if answer == bootstrap.REFUSED:
            raise AttachError(f"{target} {os.fsdecode(reason)}")
        if answer == bootstrap.READY:
            closing.pop_all()
        return answer == bootstrap.READY


@contextlib.contextmanager
def _listening_at(address: str) -> Iterator[socket.socket]:
    with places.unix_socket() as listener:
        listener.bind(address)
        try:
            listener.listen()
            listener.settimeout(_BETWEEN_STEPS)
            yield listener
        finally:
            os.unlink(address)


def _accept_from(target: Target, listener: socket.socket) -> Conversation | None:
    if sys.platform == "linux":
        with contextlib.suppress(TimeoutError):
            channel, _ = listener.accept()
            (pid,) = struct.unpack(
                "i", channel.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 4)
            )
            if pid == target.pid:
                return Conversation(channel)
            channel.close()  # such as a child that has inherited the queued code
    return None


def _remove_leftovers(folder: str) -> None:
    """Remove the sockets of commands that were killed, and scripts whose targets have ended."""
    for name in os.listdir(folder):
        pid, ending = name.partition(".")[0], name.rpartition(".")[2]
        if pid.isdecimal() and ending in (_SOCKET_ENDING, _SCRIPT_ENDING):
            if int(pid) == os.getpid() or Target(int(pid)).has_ended():
                with contextlib.suppress(OSError):
                    os.unlink(os.path.join(folder, name))
