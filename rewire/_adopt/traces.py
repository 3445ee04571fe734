"""Reads what a module's file and its bytecode cache tell of the time of its import."""

import marshal
import os
import time
from importlib.util import MAGIC_NUMBER, cache_from_source
from types import CodeType

_HEADER_BYTES = 16
_START_TIME_FIELD = 19  # in /proc/PID/stat, counted from the one after the command's name


def has_changed_since_the_start(path: str) -> bool | None:
    """Tell whether a file was written after this process began. None if the system hides that."""
    clock = getattr(time, "CLOCK_BOOTTIME", None)
    if clock is None:
        return None
    try:
        with open("/proc/self/stat", "rb") as stream:
            ticks = int(stream.read().rpartition(b")")[2].split()[_START_TIME_FIELD])
        status = os.stat(path)
    except (OSError, ValueError, IndexError):
        return None
    age: float = time.clock_gettime(clock) - ticks / os.sysconf("SC_CLK_TCK")  # type: ignore[attr-defined, unused-ignore]
    return max(status.st_mtime, status.st_ctime) > time.time() - age


def cached_code(file: str) -> CodeType | None:
    """Return the code in a file's .pyc, whichever version of the source it was made of."""
    try:
        with open(cache_from_source(file), "rb") as stream:
            content = stream.read()
        code = marshal.loads(content[_HEADER_BYTES:]) if content.startswith(MAGIC_NUMBER) else None
    except (OSError, EOFError, ValueError, TypeError, NotImplementedError):
        return None
    return code if type(code) is CodeType else None
