"""Relates the paths at which a module's source can be."""

import os


def other_form(path: str) -> str:
    """Return `name/__init__.py` for `name.py`, and the other way round."""
    folder, name = os.path.split(path)
    if name == "__init__.py":
        return folder + ".py"
    return os.path.join(path.removesuffix(".py"), "__init__.py")
