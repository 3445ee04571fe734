"""Reads file events on Linux, in the caller's own thread.

watchdog's observer needs a thread for each folder, or else a recursive watch that would walk
virtualenvs, and cannot be stopped for a fork without loss. Its binding is private.
"""

import contextlib
import ctypes
import errno
import fcntl
import os
import select
import signal
import struct
import sys
import threading

from rewire._watch.file_events import CREATED, FOLDER, GONE, SAVED, WRITING, EventSource, FileEvent
from rewire._watch.threads import Wakeup

assert sys.platform == "linux"

_HEADER = struct.Struct("iIII")
# As in <sys/inotify.h>.
_MODIFY, _CLOSE_WRITE, _MOVED_FROM, _MOVED_TO = 0x2, 0x8, 0x40, 0x80
_CREATE, _DELETE, _DELETE_SELF, _MOVE_SELF = 0x100, 0x200, 0x400, 0x800
_QUEUE_OVERFLOW, _ONLY_FOLDER, _IS_FOLDER = 0x4000, 0x1000000, 0x40000000
_SAVED = _CLOSE_WRITE | _MOVED_TO
_GONE = _DELETE | _MOVED_FROM
_MASK = _SAVED | _GONE | _DELETE_SELF | _MOVE_SELF | _MODIFY | _CREATE | _ONLY_FOLDER

_libc = ctypes.CDLL(None, use_errno=True)


class InotifyEvents(EventSource):
    """Reads the events of all watched folders from one inotify descriptor."""

    live = True

    def __init__(self, wakeup: Wakeup) -> None:
        super().__init__(wakeup)
        self._pid = os.getpid()
        self._folders: dict[int, set[str]] = {}  # links can give one folder several paths
        self._watches: dict[str, int] = {}
        self._closing = threading.RLock()
        self._inotify: int = _libc.inotify_init1(os.O_CLOEXEC)
        if self._inotify < 0:
            raise OSError(ctypes.get_errno(), "no inotify instance is left")
        # It shares its inode with every epoll and eventfd. A signal that is never sent marks it.
        fcntl.fcntl(self._inotify, fcntl.F_SETSIG, signal.SIGURG)
        try:
            self._wake_reader, self._wake_writer = os.pipe()
        except OSError:
            os.close(self._inotify)
            raise
        os.set_blocking(self._wake_writer, False)
        descriptors = self._inotify, self._wake_reader, self._wake_writer
        self._identities = {each: _identify(each) for each in descriptors}
        self._either = select.poll()
        self._either.register(self._inotify, select.POLLIN)
        self._either.register(self._wake_reader, select.POLLIN)
        self._wake_only = select.poll()
        self._wake_only.register(self._wake_reader, select.POLLIN)
        _open.add(self)

    def watch(self, folder: str) -> bool:
        watch: int = _libc.inotify_add_watch(self._inotify, os.fsencode(folder), _MASK)
        if watch < 0 and ctypes.get_errno() in (errno.ENOSPC, errno.ENOMEM):
            raise OSError(errno.ENOSPC, "no inotify watch is left")
        earlier = self._watches.pop(folder, -1)
        if earlier >= 0 and earlier != watch:
            self._folders[earlier].discard(folder)
            if not self._folders[earlier]:
                del self._folders[earlier]
                _libc.inotify_rm_watch(self._inotify, earlier)
        if watch >= 0:
            self._watches[folder] = watch
            self._folders.setdefault(watch, set()).add(folder)
        return watch != earlier

    def wait(self, seconds: float) -> list[FileEvent]:
        if not self._ready(self._either, seconds):
            return []
        data = os.read(self._inotify, 1 << 16)
        events: list[FileEvent] = []
        offset = 0
        while offset < len(data):
            watch, mask, _, length = _HEADER.unpack_from(data, offset)
            offset += _HEADER.size + length
            name = os.fsdecode(data[offset - length : offset].rstrip(b"\0"))
            if mask & _QUEUE_OVERFLOW:
                events.append(("", FOLDER))
            for folder in self._folders.get(watch, ()):
                if not name:
                    events.append((folder, FOLDER))
                else:
                    events.append((f"{folder.rstrip('/')}/{name}", _kind(mask)))
        return events

    def sleep(self, seconds: float) -> None:
        self._ready(self._wake_only, seconds)

    def _ready(self, poller: "select.poll", seconds: float) -> bool:
        ready = dict(poller.poll(max(seconds, 0) * 1000))
        if not all(state == select.POLLIN and self._owns(each) for each, state in ready.items()):
            raise OSError(errno.EBADF, "the program closed the watcher's descriptors")
        if self._wake_reader in ready:
            os.read(self._wake_reader, 4096)
        return self._inotify in ready

    def _owns(self, descriptor: int) -> bool:
        """Return whether the descriptor is still ours.

        A program that becomes a daemon closes every descriptor, and then reuses the numbers.
        """
        return _identify(descriptor) == self._identities[descriptor]

    def wake(self) -> None:
        with self._closing, contextlib.suppress(OSError):
            if self in _open and self._owns(self._wake_writer):
                os.write(self._wake_writer, b"!")

    def close(self) -> None:
        if self._pid != os.getpid():
            self._closing = threading.RLock()  # its holder may have stayed behind in the parent
        with self._closing:
            if self in _open:
                _open.remove(self)
                for descriptor in filter(self._owns, self._identities):
                    os.close(descriptor)


def _identify(descriptor: int) -> tuple[int, int, int] | None:
    try:
        status = os.fstat(descriptor)
        return status.st_dev, status.st_ino, fcntl.fcntl(descriptor, fcntl.F_GETSIG)
    except OSError:
        return None


def _kind(mask: int) -> str:
    if mask & _IS_FOLDER:
        return FOLDER
    if mask & _CREATE:
        return CREATED
    return SAVED if mask & _SAVED else GONE if mask & _GONE else WRITING


def _close_inherited() -> None:
    for events in list(_open):
        if events._pid != os.getpid():
            events.close()


_open: set[InotifyEvents] = set()
os.register_at_fork(after_in_child=_close_inherited)
