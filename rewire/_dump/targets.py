"""Finds what to dump without running any of it."""

import os
import sys
from importlib.machinery import ModuleSpec

from rewire._bytecode.definitions import Definition
from rewire._diff.source import Outline
from rewire._model.paths import read_shared


class DumpError(Exception):
    """Ends a dump, with a message of one line."""


def split(target: str) -> tuple[str, str]:
    """Return a target's file and qualified name. A Windows path has a colon of its own."""
    place, colon, name = target.rpartition(":")
    if not colon or os.path.exists(target) or "/" in name or "\\" in name:
        place, name = target, ""
    if os.path.isfile(place):
        return place, name
    if os.path.isdir(place) and not place.isidentifier():
        raise DumpError(f"{place} is a folder")
    if place.endswith(".py") or not all(part.isidentifier() for part in place.split(".")):
        raise DumpError(f"no such file: {place}")
    return _file_of_module(place), name


def _file_of_module(name: str) -> str:
    """Find a module's source. `importlib.util.find_spec` would import the packages above it."""
    spec: ModuleSpec | None = None
    parts = name.split(".")
    for count in range(1, len(parts) + 1):
        path = spec.submodule_search_locations if spec else None
        if spec and path is None:
            raise DumpError(f"no module named {name}: {spec.name} is not a package")
        # A namespace package's path needs its parent imported, so the last part is asked for.
        wanted = ".".join(parts[:count])
        asked = [wanted] if count == 1 else [parts[count - 1], wanted]
        found = (
            f.find_spec(each, path and list(path)) for each in asked for f in sys.meta_path[::-1]
        )
        spec = next(filter(None, found), None)
        if spec is None:
            raise DumpError(f"no file or module named {name}")
    if spec is None or not (spec.origin or "").endswith(".py"):
        raise DumpError(f"{name} has no Python source")
    return spec.origin or ""


def read(path: str, filename: str | None = None) -> Outline:
    try:
        return Outline(read_shared(path), filename or path)
    except OSError as error:
        raise DumpError(f"cannot read {path}: {error.strerror}") from None
    except SyntaxError as error:
        raise DumpError(f"{path}:{error.lineno or 1}: {error.msg}") from None
    except (ValueError, RecursionError, MemoryError) as error:
        raise DumpError(f"{path} does not compile: {error}") from None


def selected(definition: Definition, name: str) -> bool:
    qualified = definition.code.co_qualname
    forms = (qualified, qualified.replace(".<locals>", ""))
    return not name or any(form == name or form.startswith(name + ".") for form in forms)


def require(name: str, path: str, *outlines: Outline) -> None:
    if not any(selected(each, name) for outline in outlines for each in outline.root.walk()):
        raise DumpError(f"{path} defines no function or class named {name}")
