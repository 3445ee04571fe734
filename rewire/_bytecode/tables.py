"""The two side tables of a code object: exception handlers and source locations.

The formats are those of CPython's InternalDocs/exception_handling.md and code_objects.md.
"""

import re
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import accumulate
from types import CodeType

# start, end, target, and the stack depth shifted left by one with the "push lasti" bit below it
Handler = tuple[int, int, int, int]

_LOCATION = re.compile(rb"[\x80-\xff][\x00-\x7f]*")
_UNITS_OF_HEADER = bytes((byte & 7) + 1 for byte in range(256))
_IS_HEADER = bytes(byte >> 7 for byte in range(256))
_PAYLOAD = bytes(range(128))
_SAME_LINE, _NO_COLUMNS, _LONG, _NOWHERE = 10, 13, 14, 15


def read_handlers(table: bytes) -> list[Handler]:
    numbers = []
    value = 0
    for byte in table:
        value = value << 6 | byte & 63
        if not byte & 64:
            numbers.append(value)
            value = 0
    fields = iter(numbers)
    return [
        (start, start + length, target, depth)
        for start, length, target, depth in zip(fields, fields, fields, fields, strict=True)
    ]


def write_handlers(handlers: Iterable[Handler]) -> bytes:
    table = bytearray()
    for start, end, target, depth in handlers:
        first = len(table)
        for value in (start, end - start, target, depth):
            if value > 63:
                for shift in range((value.bit_length() - 1) // 6 * 6, 0, -6):
                    table.append(value >> shift & 63 | 64)
            table.append(value & 63)
        table[first] |= 128
    return bytes(table)


def _entries(kind: int, payload: bytes, units: int) -> bytes:
    whole, rest = divmod(units, 8)
    header = 128 | kind << 3
    last = bytes((header | rest - 1,)) + payload if rest else b""
    return (bytes((header | 7,)) + payload) * whole + last


@cache
def nowhere(units: int) -> bytes:
    """Make entries for code that belongs to no line, and so is never shown to a tracer."""
    return _entries(_NOWHERE, b"", units)


def _continued(entry: bytes, units: int) -> bytes:
    """Make entries that give the units after `entry` the same location."""
    kind, payload = entry[0] >> 3 & 15, entry[1:]
    if _SAME_LINE <= kind < _NO_COLUMNS:
        kind = _SAME_LINE
    elif kind in (_NO_COLUMNS, _LONG):
        delta_length = next(n for n, byte in enumerate(payload, 1) if not byte & 64)
        payload = b"\0" + payload[delta_length:]
    return _entries(kind, payload, units)


def stretch(table: bytes, growth: Mapping[int, int]) -> bytes:
    """Make room for units that are inserted at offsets and share the location found there."""
    ends = list(accumulate(table.translate(_UNITS_OF_HEADER, _PAYLOAD)))
    added: dict[int, int] = {}
    for offset in sorted(growth):
        index = bisect_right(ends, offset)
        added[index] = added.get(index, 0) + growth[offset]
    # Crossing out the headers before an entry finds it without making an object for each.
    headers = table.translate(_IS_HEADER) + b"\1"
    parts: list[bytes] = []
    copied = crossed_out = 0
    for index, units in added.items():
        headers = headers.replace(b"\1", b"\0", index - crossed_out)
        start, crossed_out = headers.index(1), index
        end = headers.index(1, start + 1)
        parts += table[copied:end], _continued(table[start:end], units)
        copied = end
    return b"".join(parts) + table[copied:]


def insert_nowhere(table: bytes, offset: int, units: int) -> bytes:
    end = 0
    for match in _LOCATION.finditer(table):
        if end == offset:
            return table[: match.start()] + nowhere(units) + table[match.start() :]
        entry = match[0]
        end += (entry[0] & 7) + 1
        if end > offset:
            before = bytes((entry[0] - (end - offset),)) + entry[1:]
            parts = before + nowhere(units) + _continued(entry, end - offset)
            return table[: match.start()] + parts + table[match.end() :]
    raise ValueError("the location table ends before the code does")


@cache
def on_line(delta: int, units: int) -> bytes:
    """Make entries for code that stands `delta` lines after the table's last line."""
    value = -delta << 1 | 1 if delta < 0 else delta << 1
    payload = bytearray()
    while value > 63:
        payload.append(value & 63 | 64)
        value >>= 6
    payload.append(value)
    return _entries(_NO_COLUMNS, bytes(payload), 1) + _entries(_NO_COLUMNS, b"\0", units - 1)


def last_line(code: CodeType) -> int:
    for _, _, line in reversed(list(code.co_lines())):
        if line is not None:
            return line
    return code.co_firstlineno
