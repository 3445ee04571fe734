"""Finds and signals all that a process has started. POSIX only."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterable

_PR_SET_CHILD_SUBREAPER = 36


def adopt_orphans() -> None:
    """Have descendants whose parent dies handed to this process, so that none drops from sight."""
    if sys.platform == "linux":
        with contextlib.suppress(ImportError, OSError, AttributeError):
            import ctypes

            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def with_descendants(roots: Iterable[int], excluding: Iterable[int] = ()) -> set[int]:
    """Return those of the given processes that are alive, and all their living descendants."""
    parents = _parents_from_proc() if sys.platform == "linux" else _parents_from_ps()
    for pid in excluding:
        parents.pop(pid, None)
    found = parents.keys() & roots
    while more := {pid for pid, parent in parents.items() if parent in found} - found:
        found |= more
    return found


def send(pids: Iterable[int], number: signal.Signals) -> None:
    for pid in pids:
        with contextlib.suppress(OSError):
            os.kill(pid, number)


def _parents_from_proc() -> dict[int, int]:
    parents = {}
    for name in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as file:
            fields = file.read().rpartition(b")")[2].split()
            state, parent, threads = fields[0], fields[1], fields[17]
            # A process is shown as a zombie once its first thread has ended, with its files open.
            if state != b"Z" or int(threads) > 1:
                parents[int(name)] = int(parent)
    return parents


def _parents_from_ps() -> dict[int, int]:
    import subprocess

    command = ["/bin/ps", "-A", "-o", "pid=", "-o", "ppid=", "-o", "stat="]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as ps:
        rows = [line.split() for line in ps.communicate()[0].splitlines()]
    living = [(int(pid), int(parent)) for pid, parent, state in rows if not state.startswith(b"Z")]
    return {pid: parent for pid, parent in living if pid != ps.pid}
