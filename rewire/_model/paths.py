"""Finds and reads the files in which a module's source can be."""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

if sys.platform == "win32":
    import ctypes
    import msvcrt

    _GENERIC_READ, _SHARE_READ_WRITE_DELETE, _OPEN_EXISTING = 0x80000000, 0x7, 3
    _INVALID_HANDLE = ctypes.c_void_p(-1).value

    _create_file = ctypes.WinDLL("kernel32").CreateFileW
    _word, _pointer = ctypes.c_uint32, ctypes.c_void_p
    _create_file.argtypes = ctypes.c_wchar_p, _word, _word, _pointer, _word, _word, _pointer
    _create_file.restype = _pointer

    def open_shared(path: str, flags: int) -> int:
        """Open a file for reading, and leave an editor free to rename or delete it meanwhile."""
        handle = _create_file(
            path, _GENERIC_READ, _SHARE_READ_WRITE_DELETE, None, _OPEN_EXISTING, 0, None
        )
        if handle == _INVALID_HANDLE:
            return os.open(path, flags)  # which raises the usual error
        return msvcrt.open_osfhandle(handle, os.O_RDONLY | os.O_NOINHERIT)

else:
    open_shared = os.open


def other_form(path: str) -> str:
    """Return `name/__init__.py` for `name.py`, and the other way round."""
    folder, name = os.path.split(path)
    if name == "__init__.py":
        return folder + ".py"
    return os.path.join(path.removesuffix(".py"), "__init__.py")


def real_paths(files: Iterable[str]) -> dict[str, str]:
    """Resolve the links of many files, and those of each folder only once."""
    paths, folders = {}, {}
    for file in files:
        folder, name = os.path.split(file)
        if folder not in folders:
            folders[folder] = os.path.realpath(folder)
        path = os.path.join(folders[folder], name)
        paths[file] = os.path.realpath(path) if os.path.islink(path) else path
    return paths


def read_shared(path: str) -> bytes:
    """Return what a file of the user's holds, without getting in the way of a save."""
    with open(path, "rb", buffering=0, opener=open_shared) as stream:
        return stream.read()


def content_of(path: str) -> bytes | None:
    """Return what a file holds, or None if it cannot be read."""
    try:
        return read_shared(path)
    except OSError:
        return None
