"""Accepts the requests of `rewire push`, for `rewire run --listen` and `rewire attach`."""

from __future__ import annotations

import contextlib
import os
import shlex
import socket
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import rewire
from rewire._model.settings import SettingsError
from rewire._remote.channels.link import Link, Message, decode
from rewire._remote.channels.socket_loop import Endpoint, socket_loop
from rewire._remote.push import places, protocol
from rewire._remote.push.protocol import PushError
from rewire._remote.push.receive import Receiver
from rewire._session.session import Session

if TYPE_CHECKING:
    from rewire._model.events import Event

STALLED_AFTER = 3.0
_WHOLE_REQUEST_WITHIN = 30.0
_RELOAD_STARTS_WITHIN = 15.0
_MOST_SENDERS = 16
_PACKAGE_PARENT = os.path.dirname(os.path.dirname(os.path.abspath(rewire.__file__)))


class Attachment(NamedTuple):
    """What a program that was attached to takes from the command, whose environment may differ."""

    socket_folder: str
    interpreter: str
    close_soon: Callable[[Callable[[], None]], None]
    """Runs the closing of the session, in a thread that may wait, or raises PushError."""


def listen(session: Session, attachment: Attachment | None = None) -> None:
    receiver = Receiver(session)
    try:
        _ListeningSocket(session, receiver, attachment)
    except (PushError, OSError) as error:
        raise SettingsError(f"cannot listen: {error}") from None
    # A program that becomes a daemon goes on in a child, and the first process ends.
    session.call_when_alone(
        lambda: session.reports.guarded(_ListeningSocket, session, receiver, attachment)
    )


class _ListeningSocket(Endpoint):
    """Creates the program's socket, and accepts the senders that connect to it."""

    def __init__(self, session: Session, receiver: Receiver, attachment: Attachment | None) -> None:
        self._pid = os.getpid()
        folder = places.make_socket_folder(attachment.socket_folder if attachment else None)
        self._path = os.path.join(folder, f"{self._pid}.sock")
        places.listening_sockets()  # clears away stale ones
        unready = self._path + "~"  # or a sender could take it for stale
        with contextlib.suppress(FileNotFoundError):
            os.unlink(unready)
        channel = places.unix_socket()
        channel.bind(unready)
        os.chmod(unready, 0o600)
        channel.listen(64)
        self._write_relay(attachment.interpreter if attachment else sys.executable)
        os.replace(unready, self._path)
        super().__init__(channel)
        self.session = session
        self.receiver = receiver
        self.senders: set[_SenderConnection] = set()
        self.attachment = attachment
        self.viewers: set[_LogViewer] = set()
        self._is_detaching = False
        session.call_on_close(self.close)
        socket_loop.serve(session)
        socket_loop.add(self)

    def _write_relay(self, interpreter: str) -> None:
        """Write a script that starts this very rewire, which may not be on an ssh login's PATH."""
        code = (
            f"import sys; sys.path.append({_PACKAGE_PARENT!r}); "
            "from rewire.__main__ import main; sys.exit(main())"
        )
        with open(places.relay_beside(self._path), "w", errors="surrogateescape") as script:
            script.write(f"exec {shlex.join([interpreter, '-P', '-c', code, 'relay'])}\n")

    def on_readable(self) -> None:
        try:
            channel, _ = self.channel.accept()
        except OSError:
            time.sleep(0.01)  # out of descriptors, perhaps: do not spin
            return
        connection = _SenderConnection(self, channel)
        socket_loop.add(connection)
        if len(self.senders) >= _MOST_SENDERS:
            connection.refuse("too many senders are connected")
        else:
            self.senders.add(connection)

    def detach(self, attachment: Attachment, on_done: Callable[[], None]) -> None:
        def close_session() -> None:
            self._is_detaching = True
            self.session.call_on_close(on_done)
            self.session.call_on_close(self.close)  # first, so that `rewire status` agrees
            self.session.close()

        attachment.close_soon(close_session)

    def on_closed(self) -> None:
        if os.getpid() == self._pid:
            places.remove_socket(self._path)
            for viewer in list(self.viewers):
                viewer.dismiss(detached=self._is_detaching)


class _LogViewer(Link):
    """Sends the log to a `rewire attach` that shows it, for as long as that is connected."""

    def __init__(self, server: _ListeningSocket, channel: socket.socket) -> None:
        super().__init__(channel)
        self._server = server
        server.viewers.add(self)
        socket_loop.add(self)
        server.session.reports.add_viewer(self._show)
        self.send(protocol.message(accepted={"pid": os.getpid(), "root": server.receiver.root}))

    def _show(self, event: Event) -> bool:
        from rewire._log.wire import to_json

        self.send(protocol.message(event=to_json(event)))
        return not self.has_lost_peer

    def dismiss(self, *, detached: bool) -> None:
        self.on_closed()
        self.send(protocol.message(detached=detached), last=True)

    def on_line(self, line: bytearray) -> None:
        self.close()  # it has nothing more to ask

    def on_closed(self) -> None:
        self._server.session.reports.remove_viewer(self._show)
        self._server.viewers.discard(self)


class _SenderConnection(Link):
    """Reads one sender's request, has it applied, and sends the replies."""

    def __init__(self, server: _ListeningSocket, channel: socket.socket) -> None:
        super().__init__(channel)
        self._server = server
        self._listening = True
        self._answered = False
        self._unclaimed: list[bool] = []
        """Holds one item while the request waits for the reloader. Whoever pops it answers."""
        self._opened = time.monotonic()
        self.deadline = self._opened + STALLED_AFTER

    def wants_to_read(self) -> bool:
        return self._listening

    def on_readable(self) -> None:
        if not self._listening:
            return
        self.deadline = min(time.monotonic() + STALLED_AFTER, self._opened + _WHOLE_REQUEST_WITHIN)
        super().on_readable()
        if self._listening and len(self.unread) > protocol.MAX_REQUEST_BYTES:
            self.refuse(protocol.TOO_LARGE)

    def on_end_of_input(self) -> None:
        self.refuse("the message was cut short: it must end with a newline")

    def on_deadline(self) -> None:
        if self._answered:  # and the sender does not read
            self.close()
        elif self._listening:
            self.refuse("the sender stalled before the end of its message")
        elif self._claim():
            timer = self._server.session.reloader.statement_timer
            busy = f" at `{timer.running.text}`" if timer and timer.running else ""
            self.refuse(f"an earlier reload is still running{busy}; nothing was applied")

    def on_closed(self) -> None:
        self._server.senders.discard(self)

    def _claim(self) -> bool:
        with contextlib.suppress(IndexError):
            return self._unclaimed.pop()
        return False

    def refuse(self, reason: str) -> None:
        self._finish(error=reason)

    def _finish(self, **fields: object) -> None:
        self._listening, self._answered = False, True
        self.unread = bytearray()
        self.deadline = time.monotonic() + STALLED_AFTER
        self.send(protocol.message(**fields), last=True)

    def on_line(self, line: bytearray) -> None:
        if not self._listening:
            return
        self._listening = False
        try:
            if len(line) > protocol.MAX_REQUEST_BYTES:
                raise PushError(protocol.TOO_LARGE)
            self._handle(decode(line))
        except (PushError, ValueError) as error:
            self.refuse(str(error))

    def _handle(self, request: Message) -> None:
        protocol.check_version(request)
        receiver, reloader = self._server.receiver, self._server.session.reloader
        attachment = self._server.attachment
        if request.get("action") == "status":
            self._finish(status=receiver.status() | ({"attached": True} if attachment else {}))
        elif request.get("action") in ("log", "detach"):
            if not attachment:
                raise PushError("it was not attached, but started under rewire")
            if request["action"] == "log":
                _LogViewer(self._server, self.channel.dup())
                self.close()
            else:
                self.deadline = None
                self.send(protocol.message(accepted={"pid": os.getpid(), "root": receiver.root}))
                self._server.detach(attachment, lambda: self._finish(detached=True))
        elif request.get("action") in ("push", "revert"):
            files = receiver.files_of(request)
            self.send(protocol.message(accepted={"pid": os.getpid(), "root": receiver.root}))
            self._unclaimed.append(True)
            self.deadline = time.monotonic() + _RELOAD_STARTS_WITHIN
            if (
                reloader.statement_timer
                and request["action"] == "push"
                and not request.get("dry_run")
            ):
                reloader.statement_timer.on_save(files)
            reloader.enqueue(lambda: self._apply(request, files))
        else:
            raise PushError("'action' must be push, revert or status")

    def _apply(self, request: Message, files: dict[str, bytes]) -> None:
        from rewire._log.wire import to_json
        from rewire._model.events import Pause
        from rewire._remote.processes.merge import landed_everywhere

        def send_event(event: Event) -> None:
            known = event.as_notice() if isinstance(event, Pause) else event  # to an older sender
            self.send(protocol.message(event=to_json(known)))

        if not self._claim():
            return
        self.deadline = None
        receiver, reports = self._server.receiver, self._server.session.reports
        action = receiver.push if request["action"] == "push" else receiver.revert
        dry_run = request.get("dry_run", False)
        reports.add_listener(send_event)
        try:
            outcome = action(files, dry_run=dry_run)
        except Exception as error:
            self.refuse(f"rewire failed: {error!r}")
            raise
        finally:
            reports.remove_listener(send_event)
        if outcome.files or outcome.notes or outcome.failure:
            send_event(outcome)
            if not dry_run:
                # Past the listeners: a restart would lose the pushed text, and so cannot help.
                reports.log(outcome)
        self._finish(landed=landed_everywhere(outcome))
