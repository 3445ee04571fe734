"""Keeps a project's source in the memory of a cluster's process, and applies its saves there."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from rewire import __version__
from rewire._bytecode.support import unsupported_reason
from rewire._integrations.handover import handover
from rewire._loading import registry
from rewire._loading.hook import source_file_of
from rewire._model.paths import content_of
from rewire._model.settings import Settings
from rewire._remote.processes import follow_children
from rewire._session.reloader import Batch
from rewire._session.session import Session

if TYPE_CHECKING:
    from rewire._integrations.clusters import Update
    from rewire._model.events import Event, Note, Reload

# The other settings are about the program's terminal, its files or its supervisor.
_SHARED_SETTINGS = ("relink", "live_loops", "plugins", "subprocesses")
_SHARED_FOLDERS = ("default_folders", "watch")

_mirrors: list[Mirror] = []


def open_mirror(send_event: Callable[[str], object]) -> Mirror:
    """Return this process's one mirror, which several workers may share."""
    if reason := unsupported_reason():
        raise RuntimeError(reason)
    if not _mirrors:
        _mirrors.append(Mirror())
    _mirrors[0].send_event = send_event
    return _mirrors[0]


class Mirror:
    """Turns updates into batches, for a session whose imports read the project from memory."""

    def __init__(self) -> None:
        self.send_event: Callable[[str], object] = lambda event: None
        self._files: dict[str, bytes] = {}
        self._places: dict[str, str] = {}
        """The program's path for each of ours that differs from it."""

    def take(self, update: Update, name: str, answer: Callable[[str], object]) -> None:
        header = json.loads(update["header"])
        if header["release"] != __version__:
            answer(f"it has rewire {__version__}")
            return
        roots = tuple(map(_local, header["roots"]))
        session = Session.current
        if session and session.family == update["family"]:  # its parent sends it every save
            on_the_path = {os.path.realpath(entry) for entry in sys.path if type(entry) is str}
            sys.path += [root for root in roots if root not in on_the_path]
            answer("")
            return
        merged = {**({} if update["whole"] else self._files), **update["files"]}
        files = {place: text for place, text in merged.items() if text is not None}
        changed = {place: text for place, text in files.items() if self._files.get(place) != text}
        is_the_same = not changed and files.keys() == self._files.keys()
        if not update["dry_run"]:
            self._files = files
            handover.version = header["version"]
        overlay = self._by_local_path(files)
        if session is None:
            session = self._open_session(header["settings"], overlay, roots)
            is_the_same = True
        elif update["whole"]:
            session.hook.selector.add(_settings(header["settings"]))
        if not update["dry_run"]:
            _set_roots(session, roots)
        batch = Batch(self._by_local_path(changed), overlay, dry_run=update["dry_run"])
        checked = overlay if update["whole"] else batch.sources

        def apply() -> None:
            try:
                outcome = None if is_the_same else session.reloader.apply(batch, show=False)
                answer(self._answer(outcome, _notes_on_own_copies(name, roots, checked)))
            except Exception as error:
                answer(f"rewire raised {error!r}")
            if not batch.dry_run:  # so that all processes give a call the same key
                handover.version = header["version"]

        session.reloader.enqueue(apply)

    def _answer(self, outcome: Reload | None, notes: list[Note]) -> str:
        if not (outcome or notes):
            return ""
        from dataclasses import replace

        from rewire._model.events import Reload

        outcome = outcome or Reload()
        return self._encode(replace(outcome, notes=(*outcome.notes, *notes)))

    def _by_local_path(self, files: dict[str, bytes]) -> dict[str, bytes]:
        texts = {}
        for place, text in files.items():
            found = _local(place)
            for path in found, os.path.realpath(found):  # an import, and a save, of a link
                texts[path] = text
                if path != place:
                    self._places[path] = place
        return texts

    def _open_session(
        self, given: dict[str, Any], overlay: dict[str, bytes], roots: tuple[str, ...]
    ) -> Session:
        session = Session(_settings(given))
        session.reloader.replace_overlay(overlay)  # first, since a plugin may be the project's
        session.hook.overlay.roots = roots
        session.reports.forward_to_parent(self._forward)
        session.open()
        follow_children(session)
        return session

    def _forward(self, event: Event) -> None:
        self.send_event(self._encode(event))

    def _encode(self, event: Event) -> str:
        from rewire._log.wire import to_json

        return json.dumps(self._with_the_programs_paths(to_json(event)))

    def _with_the_programs_paths(self, data: Any) -> Any:
        if isinstance(data, dict):
            data = {key: self._with_the_programs_paths(value) for key, value in data.items()}
            if "file" in data:
                data["file"] = self._places.get(data["file"], data["file"])
        elif isinstance(data, list):
            data = list(map(self._with_the_programs_paths, data))
        return data


def _settings(given: dict[str, Any]) -> Settings:
    fields = {key: given[key] for key in _SHARED_SETTINGS if key in given}
    fields |= {key: [_local(each) for each in given.get(key, ())] for key in _SHARED_FOLDERS}
    fields |= {"exclude": given.get("exclude", []), "root": _local(given["root"])}
    fields = {key: tuple(value) if type(value) is list else value for key, value in fields.items()}
    return Settings(**fields, rescue=False, on_terminal=False)


def _local(path: str) -> str:
    """Return where a path of the program's stands here: in the same place, where that can be.

    So `__file__` and tracebacks are as in the program, and data on a shared disk is found.
    """
    if os.sep == "/" and not path.startswith("/"):  # from Windows
        path = "/" + path.replace("\\", "/").replace(":", "").lstrip("/")
    folder, name = os.path.split(os.path.abspath(path))
    if not name.endswith(".py"):
        return os.path.realpath(path)
    return os.path.join(os.path.realpath(folder), name)


def _set_roots(session: Session, roots: tuple[str, ...]) -> None:
    """Forget the modules of an earlier project, whose names this one may use for other files."""
    overlay = session.hook.overlay
    gone = tuple(os.path.join(root, "") for root in overlay.roots if root not in roots)
    for module in registry.modules():
        if module.path.startswith(gone) and _name_of(module.path, roots) != module.name:
            sys.modules.pop(module.name, None)
    overlay.roots = roots


def _name_of(path: str, roots: tuple[str, ...]) -> str | None:
    """Return the shortest name under which a file can be imported."""
    tails = [path[len(top) :] for root in roots if path.startswith(top := os.path.join(root, ""))]
    tail = min(tails, key=len, default=None)
    return tail and tail.removesuffix(".py").replace(os.sep, ".").removesuffix(".__init__")


def _notes_on_own_copies(
    process: str, roots: tuple[str, ...], texts: dict[str, bytes]
) -> list[Note]:
    """Name the modules that were imported from a copy of the project, with other text."""
    from rewire._model.notes import Code

    notes = []
    for path, text in texts.items():
        name = _name_of(path, roots) or ""
        module = sys.modules.get(name)
        if name == "__main__" or name in sys.stdlib_module_names or registry.modules_at(path):
            continue
        if file := source_file_of(module):
            folders = vars(module).get("__path__")
            if type(folders) is list and os.path.dirname(path) not in folders:
                folders.insert(0, os.path.dirname(path))  # the rest of the package can be ours
            if _first_texts.setdefault(file, content_of(file)) != text:
                reason = f"had imported its own `{name}` before it got the project, and runs that"
                notes.append(Code.WORKER_FAILED.note(process, path, 0, reason, "start it again"))
    return notes


_first_texts: dict[str, bytes | None] = {}  # on a shared disk, the file changes with each save
