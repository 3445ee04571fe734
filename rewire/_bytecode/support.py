"""Which interpreters can be rewritten for. Imported on every start, so it imports nothing."""

import sys

_NEWEST = (3, 14)


def unsupported_reason() -> str | None:
    if sys.implementation.name != "cpython":
        return f"rewire needs CPython, and this is {sys.implementation.name}"
    return unsupported_version(*sys.version_info[:2])


def unsupported_version(major: int, minor: int) -> str | None:
    if (major, minor) > _NEWEST:
        return f"rewire does not know the bytecode of Python {major}.{minor}"
    return None


def caveat() -> str | None:
    """Say what a user should know of an interpreter that can be rewritten for only in part."""
    if "free-threading" in sys.version:
        return (
            "this is a free-threaded build, on which rewire is not tested: another thread may see "
            "a reload half done, no error pauses, and a running call switches only at a loop"
        )
    return None
