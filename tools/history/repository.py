"""Reads a package's history from git, and writes its commits into a folder."""

import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from os import utime
from pathlib import Path, PurePosixPath


@dataclass(frozen=True)
class Commit:
    sha: str
    parent: str
    subject: str


class Repository:
    """One package in a git directory, which may be bare."""

    def __init__(self, git_dir: Path, package: str, subdir: str | None) -> None:
        self._git_dir = git_dir
        self.package = package
        folders = ("", "src", "lib") if subdir is None else (subdir,)
        for folder in folders:
            self._path = PurePosixPath(folder, package)
            if any(name.endswith(".py") for name in self.files("HEAD")):
                return
        raise LookupError(f"{git_dir} has no package {package}; give its parent folder as --path")

    def git(self, *arguments: str, given: bytes = b"") -> bytes:
        command = ["git", "-C", str(self._git_dir), *arguments]
        done = subprocess.run(command, input=given, capture_output=True)
        if done.returncode:
            raise LookupError(done.stderr.decode(errors="replace").strip())
        return done.stdout

    def commits(self, count: int) -> list[Commit]:
        """Return the newest commits that touch the package's Python files, oldest first."""
        sources = f":(top,glob){self._path}/**/*.py"
        return self._log(f"-{count}", "--first-parent", "--min-parents=1", "HEAD", "--", sources)

    def commit(self, revision: str) -> list[Commit]:
        return self._log("--no-walk", "--min-parents=1", revision, "--")

    def _log(self, *arguments: str) -> list[Commit]:
        lines = self.git("log", "--format=%H %s", *arguments).decode(errors="replace").split("\n")
        found = (line.partition(" ") for line in reversed(lines) if line)
        return [Commit(sha, f"{sha}^", subject) for sha, _, subject in found]

    def files(self, revision: str) -> dict[str, str]:
        """Map the package's files, as paths from its parent folder, to their blobs."""
        listing = self.git("ls-tree", "-rz", "--full-tree", revision, "--", f"{self._path}/")
        files = {}
        for entry in filter(None, listing.decode().split("\0")):
            facts, _, path = entry.partition("\t")
            mode, _, blob = facts.split()
            name = PurePosixPath(path).relative_to(self._path.parent)
            if mode.startswith("100") and ".." not in name.parts:  # no link and no submodule
                files[str(name)] = blob
        return files


class Checkout:
    """A folder in which only the files that differ are written, as an editor would."""

    def __init__(self, repository: Repository, site: Path) -> None:
        self._repository = repository
        self._site = site
        self._clock = int(time.time()) - 100_000
        self.files: dict[str, str] = {}

    def move_to(self, revision: str) -> list[str]:
        """Write a commit, and return the paths that changed."""
        old, self.files = self.files, self._repository.files(revision)
        gone = [name for name in old if name not in self.files]
        for name in gone:
            (self._site / name).unlink()
            self._remove_empty_folders(self._site / name)
        changed = [name for name, blob in self.files.items() if old.get(name) != blob]
        wanted = "".join(f"{self.files[name]}\n" for name in changed).encode()
        blobs, at = self._repository.git("cat-file", "--batch", given=wanted), 0
        self._clock += 2  # a .pyc file knows its source by the size and the whole second
        for name in changed:
            start = blobs.index(b"\n", at) + 1
            size = blobs[at:start].split()[-1]
            if not size.isdigit():
                raise LookupError(f"the repository lacks {name} of {revision}")
            path = self._site / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(blobs[start : start + int(size)])
            utime(path, (self._clock, self._clock))
            at = start + int(size) + 1
        return gone + changed

    def _remove_empty_folders(self, file: Path) -> None:
        """Leave no folder behind, since it would import as a namespace package."""
        for folder in file.relative_to(self._site).parents[:-1]:
            if not any(name.startswith(f"{folder}/") for name in self.files):
                for cached in (self._site / folder).glob("__pycache__/*"):
                    cached.unlink()
                for each in (self._site / folder / "__pycache__", self._site / folder):
                    with suppress(OSError):
                        each.rmdir()
