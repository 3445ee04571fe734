"""Which interpreters can be rewritten for. Imported on every start, so it imports nothing."""

import sys

_NEWEST = (3, 14)


def unsupported_reason() -> str | None:
    if sys.implementation.name != "cpython":
        return f"rewire needs CPython, and this is {sys.implementation.name}"
    if sys.version_info[:2] > _NEWEST:
        return "rewire does not know the bytecode of Python {}.{}".format(*sys.version_info)
    return None
