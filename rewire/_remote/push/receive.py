"""Turns a request into one batch, and applies it. Nothing is ever written to the disk."""

import os
import sys
from collections.abc import Iterable
from dataclasses import replace

from rewire._loading import registry
from rewire._loading.hook import MAX_SOURCE_BYTES
from rewire._model.notes import Code
from rewire._model.paths import content_of
from rewire._remote.channels.link import Message, unpack
from rewire._remote.push import places
from rewire._remote.push.protocol import PushError
from rewire._session.reloader import Batch
from rewire._session.session import Session

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire._model.events import Failure, Reload


class Receiver:
    """Checks and applies the requests of senders, in the listening program."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._command = [os.fsdecode(word) for word in sys.argv]
        start = session.settings.root
        for folder in session.settings.default_folders:  # a script may be started from anywhere
            elsewhere = start == os.sep or not folder.startswith(os.path.join(start, ""))
            if elsewhere and session.hook.selector.decide(os.path.join(folder, "any.py"))[0]:
                start = folder
        self.root = places.project_root(start)

    def status(self) -> Message:
        return {
            "pid": os.getpid(),
            "root": self.root,
            "command": self._command,
            "pushed": sorted(map(self._name, self._session.hook.overlay.texts)),
        }

    def _name(self, path: str) -> str:
        return os.path.relpath(path, self.root)

    def files_of(self, request: Message) -> dict[str, bytes]:
        """Return the request's files by real path. Raise PushError unless all may be pushed."""
        for flag in ("dry_run", "whole_project"):
            if not isinstance(request.get(flag, False), bool):
                raise PushError(f"{flag!r} must be true or false")
        try:
            named = unpack(request.get("files", {}))
        except (AttributeError, TypeError, ValueError):
            raise PushError("'files' must map paths to base64 text") from None
        files = {}
        for name, source in named.items():
            try:
                files[self._path_of(name, source)] = source
            except PushError:
                if not request.get("whole_project"):  # the sender cannot know what is watched
                    raise
        return files

    def _path_of(self, name: str, source: bytes) -> str:
        if not name or not name.isprintable() or len(name) > 1000 or os.path.isabs(name):
            raise PushError(f"{name!r:.200} is not a path relative to the project's root")
        session = self._session
        path = os.path.realpath(os.path.join(self.root, name))
        reason = session.imports.why_not_reloadable(path)
        if len(source) > MAX_SOURCE_BYTES:
            reason = f"it is larger than {MAX_SOURCE_BYTES // 1024**2} MiB"
        elif reason is None and path not in session.watching:
            watched, why = session.hook.selector.decide(path)
            if not watched:
                reason = why
            elif not path.endswith(".py") or os.path.isdir(path):
                reason = "it is not a Python source file"
        if reason:
            raise PushError(f"cannot push {name}: {reason}")
        return path

    def push(self, files: dict[str, bytes], *, dry_run: bool) -> "Reload":
        """Apply pushed files in place of those on disk. The reloader must be locked."""
        from rewire._model.events import Reload

        session = self._session
        overlay = dict(session.hook.overlay.texts)
        on_disk = {path: content_of(path) for path in files}
        sources = {}
        for path, source in files.items():
            seen = overlay.pop(path, on_disk[path])
            if source != on_disk[path]:
                overlay[path] = source
            if source != seen or (
                path in session.watching and source != session.watching.baseline(path)
            ):
                sources[path] = source
        not_loaded = [path for path in sources if not registry.modules_at(path)]
        for path in not_loaded:
            if failure := _syntax_error(path, sources[path]):
                return Reload(failure=failure)
        session.remember_disk_at_push({path: on_disk[path] for path in files if path in overlay})
        outcome = session.reloader.apply(
            Batch(sources, overlay, pushed=True, dry_run=dry_run), show=False
        )
        return _with_unloaded_files(outcome, {path: sources[path] for path in not_loaded})

    def revert(self, paths: Iterable[str], *, dry_run: bool) -> "Reload":
        """Go back to the disk for some pushed files, or for all."""

        session = self._session
        pushed = session.hook.overlay.texts
        chosen = pushed.keys() & (set(paths) or pushed)
        on_disk = {path: content_of(path) for path in sorted(chosen)}
        sources = {path: source for path, source in on_disk.items() if source is not None}
        overlay = {path: pushed[path] for path in pushed.keys() - chosen}
        batch = Batch(sources, overlay, pushed=True, dry_run=dry_run)
        outcome = session.reloader.apply(batch, show=False)
        if not outcome.landed:
            return outcome
        reason = "it was imported from a push and is not on disk, so its module stays as it is"
        orphans = [
            Code.DELETED_MODULE.note(
                self._name(path), path, 0, reason, "restart the program to be rid of it"
            )
            for path in on_disk
            if path not in sources and registry.modules_at(path)
        ]
        return _with_unloaded_files(replace(outcome, notes=(*outcome.notes, *orphans)), sources)


def _with_unloaded_files(outcome: "Reload", sources: dict[str, bytes]) -> "Reload":
    """Add the files that no process has imported yet to an outcome. Imports will read them."""
    from rewire._model.events import FileEdit

    listed = {os.path.realpath(edit.file) for edit in outcome.files}
    waiting = [
        FileEdit(path, "", source.decode(errors="replace"))
        for path, source in sources.items()
        if path not in listed
    ]
    return replace(outcome, files=(*outcome.files, *waiting))


def _syntax_error(path: str, source: bytes) -> "Failure | None":
    from rewire._model.errors import failing_line
    from rewire._model.events import Failure

    advice = "fix it and push again"
    try:
        compile(source, path, "exec", dont_inherit=True)
    except SyntaxError as error:
        reason = f"{type(error).__name__}: {error.msg}"
        return Failure(
            "syntax",
            path,
            error.lineno or 0,
            reason,
            advice,
            failing_line(error, source),
            error.offset or 0,
        )
    except (ValueError, RecursionError, MemoryError) as error:
        return Failure("syntax", path, 0, f"{type(error).__name__}: {error}", advice)
    return None
