"""Sends the requests of `rewire push` and `rewire status`, and shows the replies."""

import os
import queue
import shlex
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from rewire._log.wire import from_json
from rewire._model.events import Event, Notice
from rewire._model.paths import read_shared
from rewire._remote.channels.link import Message, encode, pack
from rewire._remote.push import protocol
from rewire._remote.push.protocol import PushError
from rewire._remote.push.routes import Route, take_interruptibly
from rewire._watch import Watcher
from rewire._watch.resources import Resource

_MORE_SAVES_WITHIN = 0.02


class Sender:
    """Pushes local files to a program, or reverts them, and logs what came of it.

    `targets` are files and folders. None at all stand for the whole project.
    """

    def __init__(
        self,
        route: Route,
        log: Callable[[Event], None],
        *,
        root: str,
        targets: Sequence[str],
        pid: int | None,
        dry_run: bool,
    ) -> None:
        self._route = route
        self._log = log
        self._root = root
        self._targets = [os.path.abspath(target) for target in targets]
        self._pid = pid
        self._dry_run = dry_run
        self._answered_by: object = None

    def push(self) -> bool:
        return self._send("push", self._read())

    def revert(self) -> bool:
        paths = [path for target in self._targets for path in _sources_in(target)]
        if self._targets and not paths:
            raise PushError("there is no Python file in those folders")
        return self._send("revert", dict.fromkeys(map(self._name, paths), b""))

    def keep_pushing(self) -> None:
        """Push now and after every save, until interrupted."""
        saves: queue.SimpleQueue[str] = queue.SimpleQueue()
        watcher = Watcher(lambda sources: None, self._log)
        for target in self._targets or [self._root]:
            watcher.add_resource(_pattern_for(target), saves.put)
        watcher.start()
        try:
            landed = files = self._read()
            if not self._send("push", files):
                landed = {}
            self._log(Notice("info", "pushing every save; press Ctrl-C to stop"))
            while True:
                _wait_for_saves(saves)
                try:
                    landed = self._push_changes(landed)
                except PushError as error:  # the program may be restarting
                    self._log(Notice("error", str(error)))
        finally:
            watcher.stop()

    def _push_changes(self, landed: dict[str, bytes]) -> dict[str, bytes]:
        """Push what the program does not have, and return what it has then."""
        files, program = self._read(), self._answered_by
        changed = {name: source for name, source in files.items() if landed.get(name) != source}
        # Another program has none of the earlier pushes, and must get all in one transaction.
        if program not in (each["pid"] for each in self._programs()):
            changed = files
        return files if self._send("push", changed) and not self._dry_run else landed

    def _programs(self) -> list[Message]:
        return programs(self._route, self._pid)

    def _read(self) -> dict[str, bytes]:
        files = {}
        for target in self._targets or [self._root]:
            for path in _sources_in(target):
                try:
                    files[self._name(path)] = read_shared(path)
                except OSError as error:
                    raise PushError(
                        f"cannot read {os.path.relpath(path)}: {error.strerror}"
                    ) from None
        return files

    def _name(self, path: str) -> str:
        folder, name = os.path.split(path)
        place = os.path.relpath(os.path.join(os.path.realpath(folder), name), self._root)
        return place.replace(os.sep, "/")

    def _send(self, action: str, files: dict[str, bytes]) -> bool:
        request = protocol.message(
            action=action,
            pid=self._pid,
            files=pack(files),
            dry_run=self._dry_run,
            whole_project=all(map(os.path.isdir, self._targets)) and self._inside_root(),
        )
        if len(encode(request)) > protocol.MAX_REQUEST_BYTES:
            raise PushError(f"{protocol.TOO_LARGE}; name fewer files")
        remote_root, showed_event, landed = "", False, False
        for reply in _replies(self._route, request):
            if "accepted" in reply:
                self._answered_by = reply["accepted"]["pid"]
                remote_root = reply["accepted"]["root"]
                if self._dry_run:
                    self._log(Notice("warning", "a dry run: what follows is not applied"))
            elif "event" in reply:
                self._log(from_json(_localised(reply["event"], remote_root, self._root)))
                showed_event = True
            else:
                landed = reply.get("landed") is True
        if landed and not showed_event:
            self._log(Notice("info", f"nothing to {action}: the program already runs that source"))
        return landed

    def _inside_root(self) -> bool:
        return not any(self._name(target).split("/")[0] == ".." for target in self._targets)


def programs(route: Route, pid: int | None) -> list[Message]:
    (reply,) = _replies(route, protocol.message(action="status", pid=pid))
    found: list[Message] = reply["programs"]
    return found


def status_lines(route: Route, pid: int | None) -> list[str]:
    lines = []
    for program in programs(route, pid):
        if "error" in program:
            lines.append(f"{program['pid']}  {program['error']}")
            continue
        lines.append(f"{program['pid']}  {shlex.join(program['command'])}  in {program['root']}")
        lines += [f"  pushed {name}" for name in program["pushed"]] or ["  nothing pushed"]
    return [printable(line) for line in lines] or ["no program is listening"]


def printable(text: str) -> str:
    """Escape control characters, so that another machine's text cannot act on this terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _replies(route: Route, request: Message) -> Iterator[Message]:
    for reply in route.exchange(request):
        if "error" in reply:
            raise PushError(str(reply["error"]))
        yield reply


def _pattern_for(target: str) -> str:
    if not os.path.isdir(target):
        return target
    return os.path.join(target.replace("[", "[[]"), "**", "*.py")


def _sources_in(target: str) -> list[str]:
    return (
        sorted(Resource(_pattern_for(target), print).scan()[0])
        if os.path.isdir(target)
        else [target]
    )


def _wait_for_saves(saves: "queue.SimpleQueue[str]") -> None:
    take_interruptibly(saves)
    try:
        while True:
            saves.get(timeout=_MORE_SAVES_WITHIN)
    except queue.Empty:
        return


def _localised(data: Any, remote_root: str, root: str) -> Any:
    """Return an event with the program's paths turned into the sender's."""
    if isinstance(data, list):
        return [_localised(item, remote_root, root) for item in data]
    if not isinstance(data, dict):
        return data
    local = {key: _localised(value, remote_root, root) for key, value in data.items()}
    prefix = remote_root.rstrip("/") + "/"
    if isinstance(file := local.get("file"), str) and file.startswith(prefix):
        local["file"] = os.path.join(root, *file.removeprefix(prefix).split("/"))
    return local
