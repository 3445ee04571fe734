"""Keeps instrumented code on disk, beside the ordinary .pyc and never in it.

An entry is a key, a checksum and a marshalled image. Whatever is wrong with one, it is a miss.
"""

from __future__ import annotations

import _imp
import marshal
import os
import sys
import zlib
from _frozen_importlib_external import MAGIC_NUMBER, cache_from_source
from _thread import get_ident

from rewire import __version__

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire._loading.registry import Image


def _rewriter_stamp() -> str:
    """Identify the rewriter by its files.

    An install from a clone changes its code more often than its version.
    """
    package = os.path.dirname(os.path.dirname(__file__))
    try:
        stamps = sorted(
            (entry.name, entry.stat().st_size, entry.stat().st_mtime_ns)
            for folder in ("_bytecode", "_loading")
            for entry in os.scandir(os.path.join(package, folder))
            if entry.name.endswith(".py")
        )
    except OSError:  # imported from an archive
        stamps = []
    return f"{__version__} {zlib.crc32(repr(stamps).encode())}"


_MADE_BY = f"{_rewriter_stamp()} {MAGIC_NUMBER.hex()} {sys.hexversion} {sys.flags.optimize}"


_places: dict[tuple[str, str | None], tuple[str, str]] = {}


def _place_of(filename: str) -> str:
    """Return an entry's path, such as __pycache__/lib.py.cpython-312.rewire."""
    folder, name = os.path.split(filename)
    key = folder, sys.pycache_prefix
    if key not in _places:
        cache_folder, sample = os.path.split(cache_from_source(os.path.join(folder, "x.py")))
        _places[key] = os.path.join(cache_folder, ""), sample[1:].removesuffix(".pyc") + ".rewire"
    before, after = _places[key]
    return before + name + after


class Entry:
    """The place in the cache for one source text of one file."""

    def __init__(self, source: bytes, filename: str, live_loops: bool) -> None:
        self._filename = filename
        digest = _imp.source_hash(0, source).hex()
        self._key = f"{_MADE_BY} {live_loops} {len(source)} {digest} {filename!a}\n".encode()
        self.path = _place_of(filename)

    def load(self) -> Image | None:
        try:
            with open(self.path, "rb", buffering=0) as stream:
                content = stream.read()
        except OSError:
            return None
        start = len(self._key) + 4
        payload = memoryview(content)[start:]
        # marshal trusts its input, and damaged bytecode can crash the interpreter.
        if content[:start] != self._key + zlib.crc32(payload).to_bytes(4):
            return None
        try:
            image: Image = marshal.loads(payload)
        except (EOFError, ValueError, TypeError):
            return None
        return image

    def store(self, image: Image) -> None:
        if sys.dont_write_bytecode:
            return
        payload = marshal.dumps(image)
        temporary = f"{self.path}.{os.getpid()}.{get_ident()}"
        try:
            # The entry holds the source, so it must be no easier to read than the source.
            mode = os.stat(self._filename).st_mode & 0o666 | 0o200
            os.makedirs(os.path.dirname(self.path), exist_ok=True)
            with open(temporary, "xb", opener=lambda path, how: os.open(path, how, mode)) as stream:
                stream.write(self._key + zlib.crc32(payload).to_bytes(4) + payload)
            os.replace(temporary, self.path)
        except OSError:  # a read-only tree or a full disk only makes the next start slower
            try:
                os.unlink(temporary)
            except OSError:
                return
