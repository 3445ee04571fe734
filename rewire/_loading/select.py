"""Decides which source files are watched. Every decision carries its reason."""

from __future__ import annotations

import os

from rewire._model.settings import Settings, ancestors
from rewire._own_imports.shadows import SITE_FOLDERS, STDLIB

_REWIRE = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
OUTSIDE = "it is outside the watched folders"


class Selector:
    """Decides by its path whether a source file is watched."""

    def __init__(self, settings: Settings) -> None:
        self._stdlib = os.path.normcase(os.path.realpath(STDLIB))
        self._folders_without_links: set[str] = set()
        self._latest: tuple[str | None, str] = None, ""
        self._verdicts: dict[str, tuple[bool, str]] = {}
        self._asked_for: set[str] = set()
        self._defaults: set[str] = set()
        self._patterns: list[str] = []
        self.add(settings)

    def add(self, settings: Settings) -> None:
        self._asked_for |= _spellings(settings.watch)
        self._defaults |= _spellings(settings.default_folders)
        self._verdicts = {}
        if settings.exclude:
            from fnmatch import fnmatch  # now, because a finder must not import

            self._matches = fnmatch
            self._patterns += settings.exclude

    def real_path(self, file: str) -> str:
        """Resolve links as `os.path.realpath` does, but only once for a folder that has none."""
        latest = self._latest
        if latest[0] is file:  # the loader asks right after the finder
            return latest[1]
        folder, separator, name = file.rpartition(os.sep)
        if os.path.islink(file) or (os.altsep and os.altsep in name):
            return os.path.realpath(file)
        if folder in self._folders_without_links:
            path = file
        else:
            path = os.path.join(os.path.realpath(folder + separator), name)
            if path == file:
                path = file  # one string less to keep for each module
                self._folders_without_links.add(folder)
        self._latest = file, path
        return path

    def decide(self, file: str) -> tuple[bool, str]:
        """Tell whether a source file is watched, and why."""
        path = self.real_path(file)
        watched, reason = self._decide(path)
        if reason is OUTSIDE and path != file:  # a link may lead out of the project
            return self._decide(os.path.abspath(file))
        return watched, reason

    def _decide(self, path: str) -> tuple[bool, str]:
        folder = os.path.dirname(path)
        if folder not in self._verdicts:
            self._verdicts[folder] = self._decide_folder(folder)
        watched, reason = self._verdicts[folder]
        if os.path.normcase(path) in self._asked_for:
            watched, reason = True, "it was asked for"
        if watched and self._patterns and (pattern := self._excluding(path)):
            return False, f"it matches the exclusion {pattern}"
        return watched, reason

    def _decide_folder(self, start: str) -> tuple[bool, str]:
        root = ""
        for folder in ancestors(os.path.normcase(start)):
            if folder == os.path.normcase(_REWIRE):
                return False, "it is part of rewire"
            if folder in self._asked_for:
                return True, f"it is under {root or folder}"
            if folder == self._stdlib:
                return False, "it is in the standard library"
            if os.path.basename(folder) in SITE_FOLDERS:
                return False, "it is an installed package"
            if not root and folder in self._defaults and not _holds_commands(folder):
                root = folder  # and go on up: the working directory may be inside an installation
            if not root and _is_environment(folder):
                return False, "it is in a virtual environment"
        return (True, f"it is under {root}") if root else (False, OUTSIDE)

    def _excluding(self, path: str) -> str | None:
        """Return the pattern that matches the file, or a folder between it and its watched root."""
        inside = True
        for place in ancestors(path):
            spelling = os.path.normcase(place)
            if place != path and (spelling in self._asked_for or spelling in self._defaults):
                inside = False
            for pattern in self._patterns:
                if os.path.isabs(pattern) or (inside and "/" in pattern):
                    # `a/**/b` also stands for `a/b`.
                    shorter = pattern.replace(f"**{os.sep}", "") if pattern[0] != "*" else pattern
                    if self._matches(place, pattern) or self._matches(place, shorter):
                        return pattern
                elif inside and self._matches(os.path.basename(place), pattern):
                    return pattern
        return None


def _spellings(paths: tuple[str, ...]) -> set[str]:
    return {os.path.normcase(form) for path in paths for form in (path, os.path.realpath(path))}


def _is_environment(folder: str) -> bool:
    return any(os.path.exists(os.path.join(folder, mark)) for mark in ("pyvenv.cfg", "conda-meta"))


def _holds_commands(folder: str) -> bool:
    """Tell whether it is an environment's folder of scripts, such as .venv/bin."""
    parent, name = os.path.split(folder)
    return name.lower() in ("bin", "scripts") and _is_environment(parent)
