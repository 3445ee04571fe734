"""Finds and reads the files in which a module's source can be."""

import os


def other_form(path: str) -> str:
    """Return `name/__init__.py` for `name.py`, and the other way round."""
    folder, name = os.path.split(path)
    if name == "__init__.py":
        return folder + ".py"
    return os.path.join(path.removesuffix(".py"), "__init__.py")


def content_of(path: str) -> bytes | None:
    """Return what a file holds, or None if it cannot be read."""
    try:
        with open(path, "rb") as stream:
            return stream.read()
    except OSError:
        return None
