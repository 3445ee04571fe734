"""Reads the symbols that a program or shared library exports, without running it."""

import mmap
import struct
from collections.abc import Collection
from typing import NamedTuple

_MAGIC = b"\x7fELF\x02\x01"  # 64 bits, little-endian
_DYNAMIC_SYMBOLS = 11
_SYMBOL = struct.Struct("<IBBHQQ")
_SECTION = struct.Struct("<IIQQQQI")


class Symbol(NamedTuple):
    """An exported name's size, and its first bytes as they stand in the file."""

    size: int
    start: bytes


class _Section(NamedTuple):
    """The leading fields of a section's header."""

    name: int
    kind: int
    flags: int
    address: int
    offset: int
    size: int
    link: int


def exported(file: str, names: Collection[str]) -> dict[str, Symbol]:
    """Return those of the names that a file defines. One of another format defines none."""
    with open(file, "rb") as stream:
        if stream.read(len(_MAGIC)) != _MAGIC:
            return {}
        with mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as image:
            try:
                return _find(image, names)
            except (struct.error, IndexError):
                return {}


def _find(image: mmap.mmap, names: Collection[str]) -> dict[str, Symbol]:
    (table,) = struct.unpack_from("<Q", image, 0x28)
    step, count = struct.unpack_from("<HH", image, 0x3A)
    sections = [_Section(*_SECTION.unpack_from(image, table + n * step)) for n in range(count)]
    found = {}
    for symbols in (each for each in sections if each.kind == _DYNAMIC_SYMBOLS):
        texts = sections[symbols.link].offset
        entries = image[symbols.offset : symbols.offset + symbols.size]
        for text, _, _, home, address, size in _SYMBOL.iter_unpack(entries):
            name = image[texts + text : image.find(b"\0", texts + text)].decode("latin-1")
            if home and name in names:  # without a section, it is only imported
                start = sections[home].offset + address - sections[home].address
                found[name] = Symbol(size, image[start : start + 8])
    return found
