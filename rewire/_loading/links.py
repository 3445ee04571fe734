"""Keeps each module that was imported by way of a link under the real path that its file has."""

from __future__ import annotations

import os
import sys

from rewire._loading import registry
from rewire._model.paths import real_paths

_linked_names: set[str] = set()
"""A name stays here after its link has become a file, since the link may come back."""


def note_names_of(path: str) -> list[str]:
    """Follow and return the other names by which the file at a real path was imported."""
    names = (module.filename for module in registry.modules_at(path))
    linked = [name for name in names if name != path and os.path.isabs(name)]
    _linked_names.update(linked)
    return linked


def is_followed(name: str) -> bool:
    return name in _linked_names


def follow() -> None:
    """Move each module whose name leads elsewhere now. No reload may be under way."""
    if not _linked_names:
        return
    paths = real_paths(list(_linked_names))
    for module in registry.modules():
        path = paths.get(module.filename, module.path)
        if path != module.path and not _is_held_by_its_imports(module, path):
            registry.move(module, path, module.filename)


def why_not_followed(path: str) -> str | None:
    """Say why the module whose name leads to this real path stays with its old file, if so."""
    for module in registry.modules():
        if is_followed(module.filename) and module.name in registry.SCRIPT_NAMES:
            if os.path.realpath(module.filename) == path and _is_held_by_its_imports(module, path):
                folder = os.path.dirname(module.path)
                return f"the script's link leads here now, and the program imports from {folder}"
    return None


def _is_held_by_its_imports(module: registry.LoadedModule, path: str) -> bool:
    """Tell whether a script would leave its neighbours behind, and so mix two versions.

    Python puts a script's real folder on the path, so those were not imported through the link.
    """
    folder = os.path.dirname(module.path)
    if module.name not in registry.SCRIPT_NAMES or folder == os.path.dirname(path):
        return False
    inside = os.path.join(folder, "")
    others = (each for each in registry.modules() if each.filename != module.filename)
    return folder in sys.path and any(each.filename.startswith(inside) for each in others)
