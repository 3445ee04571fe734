"""Notices where the program imports code of its own from outside the watched folders."""

from __future__ import annotations

import os

from rewire._loading.select import OUTSIDE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire._model.settings import Settings


class UnwatchedFolders:
    """Names each such folder once."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._seen: set[str] = set()

    def news(self, name: str, file: str, reason: str) -> str | None:
        """Return the folder to watch for a module, as it would be typed, if that is news."""
        if reason != OUTSIDE or not file.endswith(".py") or not self._settings.default_folders:
            return None  # `watch(paths)` asks for those paths alone
        folder = os.path.realpath(file)
        for _ in range(name.count(".") + 1 + (os.path.basename(file) == "__init__.py")):
            folder = os.path.dirname(folder)
        if folder in self._seen:
            return None
        self._seen.add(folder)
        try:
            # `pip install --target` leaves these beside the packages, and an editable install not.
            if any(entry.endswith(".dist-info") for entry in os.listdir(folder)):
                return None
            nearby = os.path.relpath(folder, self._settings.root)
        except (OSError, ValueError):  # in an archive, or on another drive
            return folder if os.path.isdir(folder) else None
        return min(nearby, folder, key=len)
