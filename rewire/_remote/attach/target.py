"""Judges a process by what /proc shows of it, without touching it."""

import contextlib
import os
import sys
import time
from typing import NamedTuple

from rewire._bytecode.support import unsupported_version
from rewire._remote.attach import AttachError, elf
from rewire._remote.push import places

_IN_EVERY_CPYTHON = "Py_AddPendingCall"
_ONLY_WITHOUT_THE_GIL = "_Py_DecRefShared"
_SYMBOLS = (_IN_EVERY_CPYTHON, _ONLY_WITHOUT_THE_GIL, "Py_Version", "_PyRuntime")
_DELETED = " (deleted)"
_YAMA = "/proc/sys/kernel/yama/ptrace_scope"
_STEADY_SECONDS = 0.1


class Wait(NamedTuple):
    """Tells one system call that a thread sleeps in from any other."""

    first_argument: int
    stack_pointer: int
    instruction_pointer: int


class Target:
    """Stands for the process to attach to."""

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.runtime_size = 0
        """The size of the interpreter's `_PyRuntime`, once `check` has passed."""

    def __str__(self) -> str:
        return f"process {self.pid}"

    def check(self) -> None:
        """Raise AttachError, with the reason, unless rewire can be started in the process."""
        try:
            status = self._status()
            self._check_state(status)
            self._check_interpreter(status["Name"])
            if tracer := int(status["TracerPid"]):
                raise AttachError(f"{self} is already being traced, by process {tracer}")
            # The kernel guards this file by the same rules as tracing.
            open(self._path("mem"), "rb").close()
        except PermissionError:
            raise self.tracing_forbidden() from None
        except (FileNotFoundError, ProcessLookupError):
            raise AttachError(f"there is no {self}") from None

    def _check_state(self, status: dict[str, str]) -> None:
        if int(status["Tgid"]) != self.pid:
            raise AttachError(f"{self.pid} is a thread; attach to process {status['Tgid']}")
        if status["State"].startswith(("Z", "X")):
            raise AttachError(f"{self} has ended")
        if others := set(map(int, status["Uid"].split())) - {places.user_id()}:
            raise AttachError(f"{self} belongs to another user (uid {min(others)}); attach as them")
        if status["State"].startswith("T"):
            raise AttachError(f"{self} is stopped; let it continue first")

    def _check_interpreter(self, name: str) -> None:
        symbols = self._interpreter_symbols()
        if not symbols:
            children = [pid for pid in self._children() if Target(pid)._is_cpython()]
            advice = f"; its child {children[0]} is" if children else ""
            raise AttachError(f"{self} ({name}) is not 64-bit CPython{advice}")
        if "Py_Version" not in symbols:
            raise AttachError(f"{self} runs a Python older than 3.11, which rewire cannot reload")
        minor, major = symbols["Py_Version"].start[2:4]
        if reason := unsupported_version(major, minor):
            raise AttachError(f"{reason}, which {self} runs")
        if _ONLY_WITHOUT_THE_GIL in symbols:
            raise AttachError(f"{self} runs a free-threaded Python, and attaching needs the GIL")
        if (major, minor) != sys.version_info[:2]:
            theirs, ours = f"{major}.{minor}", "{}.{}".format(*sys.version_info)
            raise AttachError(
                f"{self} runs Python {theirs} and this rewire {ours}; "
                f"use a rewire that is installed for {theirs}"
            )
        self.runtime_size = symbols["_PyRuntime"].size

    def _interpreter_symbols(self) -> dict[str, elf.Symbol]:
        """Return the symbols of the program, or of its library, whichever holds CPython."""
        mapped = (line.split(maxsplit=5)[-1] for line in self._read("maps").splitlines())
        libraries = sorted({file for file in mapped if "/libpython" in file})
        files = {self._path("exe"): os.readlink(self._path("exe"))} if self._read("maps") else {}
        files |= {self._path("root") + library: library for library in libraries}
        for file, name in files.items():
            is_gone = name.endswith(_DELETED)
            if is_gone and name in libraries:
                raise self._replaced(name)
            if _IN_EVERY_CPYTHON in (symbols := elf.exported(file, _SYMBOLS)):
                if is_gone:
                    raise self._replaced(name)
                return symbols
        return {}

    def _replaced(self, name: str) -> AttachError:
        # An injector would take its addresses from the new file.
        file = name.removesuffix(_DELETED)
        return AttachError(f"{file} has been replaced or deleted since {self} started")

    def _is_cpython(self) -> bool:
        try:
            return bool(self._interpreter_symbols())
        except (OSError, AttachError):
            return False

    def check_that_it_sees(self, *paths: str) -> None:
        """Raise AttachError unless these paths lead to the same files for it as for us."""
        for path in paths:
            with contextlib.suppress(OSError):
                if os.path.samefile(path, self._path("root") + os.path.realpath(path)):
                    continue
            raise AttachError(f"{self} cannot see {path}; attach from inside its container")

    def tracing_forbidden(self) -> AttachError:
        advice = "in a container, it takes the capability SYS_PTRACE"
        with contextlib.suppress(OSError), open(_YAMA) as setting:
            if (scope := setting.read().strip()) != "0":
                advice = f"kernel.yama.ptrace_scope is {scope}, and attaching needs 0"
        return AttachError(f"the system forbids tracing {self}; {advice}")

    def has_ended(self) -> bool:
        try:
            return self._status()["State"].startswith(("Z", "X"))
        except OSError:
            return True

    def steady_wait(self) -> Wait | None:
        """Return the system call that the main thread sleeps in, unless it stirs while we look."""
        try:
            before = self._activity()
            time.sleep(_STEADY_SECONDS)
            after = self._activity()
        except OSError:
            return None
        state, _, call = after
        words = call.split()  # the call's number, six arguments and two registers
        if before != after or not state.startswith("S") or len(words) != 9:
            return None
        return Wait(int(words[1], 16), int(words[7], 16), int(words[8], 16))

    def _activity(self) -> tuple[str, str | None, str]:
        status = self._status()
        return status["State"], status.get("voluntary_ctxt_switches"), self._read("syscall")

    def workers(self) -> list[int]:
        """Return the children that run the same interpreter, but for multiprocessing's helper."""
        found = []
        for child in map(Target, self._children()):
            with contextlib.suppress(OSError):
                if os.path.samefile(child._path("exe"), self._path("exe")):
                    if "resource_tracker import main" not in child._read("cmdline"):
                        found.append(child.pid)
        return found

    def standard_error(self) -> str:
        try:
            return os.readlink(self._path("fd/2"))
        except OSError:
            return "closed"

    def _children(self) -> list[int]:
        children = []
        for pid in sorted(map(int, filter(str.isdecimal, os.listdir("/proc")))):
            with contextlib.suppress(OSError):
                if pid != os.getpid() and int(Target(pid)._status()["PPid"]) == self.pid:
                    children.append(pid)
        return children

    def _status(self) -> dict[str, str]:
        lines = (line.partition(":") for line in self._read("status").split("\n"))
        return {key: value.strip() for key, _, value in lines}

    def _read(self, name: str) -> str:
        with open(self._path(name), "rb") as stream:
            return os.fsdecode(stream.read())

    def _path(self, name: str) -> str:
        return f"/proc/{self.pid}/{name}"
