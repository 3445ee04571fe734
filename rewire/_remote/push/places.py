"""Finds the sockets of listening programs, and the root of a project."""

import contextlib
import os
import socket
import stat
import sys

from rewire._model.settings import ancestors
from rewire._remote.push.protocol import PushError

# A socket's path may have 104 bytes on macOS, and its name needs some of them.
_LONGEST_FOLDER = 85

SHELL_FOLDERS = (
    '"$REWIRE_SOCKET_DIR" "$XDG_RUNTIME_DIR/rewire" "$TMPDIR/rewire-$(id -u)" '
    '"/run/user/$(id -u)/rewire" "/tmp/rewire-$(id -u)"'
)
"""What `_folders` gives, for a shell on another machine."""
_NEEDS_UNIX = "a program can listen only where there are Unix sockets"


def require_unix() -> None:
    if not (hasattr(socket, "AF_UNIX") and hasattr(os, "getuid")):
        raise PushError(_NEEDS_UNIX)


def unix_socket() -> socket.socket:
    if sys.platform == "win32":
        raise PushError(_NEEDS_UNIX)
    return socket.socket(socket.AF_UNIX)


def user_id() -> int:
    if sys.platform == "win32":
        raise PushError(_NEEDS_UNIX)
    return os.getuid()


def _folders() -> list[str]:
    """Return every folder that may hold sockets, since an ssh login may lack some variables."""
    require_unix()
    if chosen := os.environ.get("REWIRE_SOCKET_DIR"):
        return [os.path.abspath(chosen)]
    user = user_id()
    folders = [
        os.path.join(os.environ.get("XDG_RUNTIME_DIR", ""), "rewire"),
        os.path.join(os.environ.get("TMPDIR", ""), f"rewire-{user}"),
        f"/tmp/rewire-{user}",
        f"/run/user/{user}/rewire",
    ]
    return list(dict.fromkeys(filter(os.path.isabs, folders)))


def _is_private(folder: str) -> bool:
    try:
        status = os.lstat(folder)
    except OSError:
        return False
    return (
        stat.S_ISDIR(status.st_mode) and status.st_uid == user_id() and not status.st_mode & 0o077
    )


def make_socket_folder(chosen: str | None = None) -> str:
    problems = []
    for folder in [chosen] if chosen else _folders():
        if len(os.fsencode(folder)) > _LONGEST_FOLDER:
            problems.append(f"{folder} is too long a path for a socket")
            continue
        with contextlib.suppress(OSError):
            os.mkdir(folder, 0o700)
        if _is_private(folder):
            return folder
        problems.append(f"{folder} is not a folder that only you can open")
    raise PushError("; ".join(problems))


def listening_sockets() -> dict[int, str]:
    """Return the sockets' paths by process id, and remove those that dead programs left."""
    found = {}
    for folder in filter(_is_private, _folders()):
        for name in os.listdir(folder):
            pid, _, ending = name.partition(".")
            path = os.path.join(folder, name)
            if pid.isdecimal() and ending == "sock":
                if _is_stale(path):
                    remove_socket(path)
                else:
                    found[int(pid)] = path
    return found


def _is_stale(path: str) -> bool:
    with unix_socket() as probe:
        probe.setblocking(False)
        try:
            probe.connect(path)
        except OSError as error:
            return isinstance(error, ConnectionRefusedError | FileNotFoundError)
    return False


def relay_beside(socket_path: str) -> str:
    return socket_path.removesuffix(".sock") + ".relay"


def remove_socket(path: str) -> None:
    for file in (path, relay_beside(path)):
        with contextlib.suppress(OSError):
            os.unlink(file)


def project_root(start: str) -> str:
    """Return the nearest folder with a pyproject.toml at or above the start, or else the start."""
    start = os.path.realpath(start)
    marked = (f for f in ancestors(start) if os.path.isfile(os.path.join(f, "pyproject.toml")))
    return next(marked, start)
