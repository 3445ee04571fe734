"""Starts program.py as a fresh start or as the running process, and keeps what the first found."""

import hashlib
import json
import marshal
import os
import select
import signal
import subprocess
import sys
import sysconfig
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from history.structure import Graph

HERE = Path(__file__).resolve().parent
PATIENCE = 600
Answer = dict[str, Any]


class ProgramError(Exception):
    """The process ended or hung without an answer."""


class Program:
    """One process of program.py."""

    def __init__(self, role: str, scratch: Path, *arguments: str, seed: int = 0) -> None:
        self._scratch = scratch
        self._log = scratch / f"{role}.log"
        # An application may write its settings as it is imported.
        home = scratch / "home"
        home.mkdir(exist_ok=True)
        env = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("XDG_", "PYTHON", "REWIRE_"))
        }
        env |= {
            "HOME": str(home),
            "PYTHONHASHSEED": str(seed),
            "PYTHONPATH": str(HERE.parent.parent),
        }
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", HERE / "program.py", role, scratch, *arguments],
                cwd=home, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log,
                text=True, start_new_session=True,
            )  # fmt: skip

    def ask(self, request: object) -> Answer:
        with suppress(BrokenPipeError):
            print(json.dumps(request), file=self._process.stdin, flush=True)
        return self.answer()

    def answer(self) -> Answer:
        output = self._process.stdout
        assert output
        if select.select([output], [], [], PATIENCE)[0] and (line := output.readline()):
            return json.loads(line.replace(json.dumps(f"{self._scratch}/site/")[1:-1], ""))
        log = self._log.read_text(encoding="utf-8", errors="replace")
        raise ProgramError(f"the process gave no answer\n{log[-2000:]}".strip())

    def graph(self) -> Graph:
        return marshal.loads((self._scratch / "graph").read_bytes())

    def stop(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        with suppress(BrokenPipeError), self._process:
            pass  # leaving the block closes the pipes and waits


class FreshStarts:
    """Describes fresh starts. They do not depend on rewire, so they are kept on disk."""

    def __init__(self, scratch: Path, package: str, cache: Path) -> None:
        self._scratch = scratch
        self._package = package
        self._folder = cache / package
        self._folder.mkdir(parents=True, exist_ok=True)
        names = ("program.py", "structure.py", "instructions.py")
        installed = sorted(path.name for path in Path(sysconfig.get_path("purelib")).glob("*-info"))
        scripts = [(HERE / name).read_bytes() for name in names]
        self._recipe = repr((sys.version, sys.prefix, installed, scripts))

    def describe(self, files: dict[str, str], attempt: int) -> tuple[Answer, Graph]:
        """Describe the checkout, which holds `files`. Each attempt is a process of its own."""
        key = hashlib.sha256(repr((self._recipe, files)).encode()).hexdigest()[:24]
        kept = self._folder / f"{key}-{attempt}"
        if kept.exists():
            return marshal.loads(zlib.decompress(kept.read_bytes()))
        program = Program("fresh", self._scratch, self._package, str(attempt), seed=attempt)
        try:
            found = program.answer(), program.graph()
        finally:
            program.stop()
        partial = kept.with_suffix(f".{os.getpid()}")
        partial.write_bytes(zlib.compress(marshal.dumps(found), 1))
        partial.replace(kept)
        return found
