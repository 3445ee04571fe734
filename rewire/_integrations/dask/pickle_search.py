"""Finds out whether the pickle of a value leads to the project's modules."""

from __future__ import annotations

import dis
import sys
from types import CodeType, FunctionType, ModuleType
from typing import Any

from cloudpickle import CloudPickler  # type: ignore[import-untyped]

from rewire.extension import is_watched


def uses_the_project(value: object) -> bool:
    """Tell whether a value holds a watched module or what one defines. If in doubt, it does."""
    try:
        _Search().dump(value)
    except Exception:
        return True
    return False


class _Search(CloudPickler):  # type: ignore[misc]
    """Raises at the first thing that belongs to the project."""

    def __init__(self) -> None:
        super().__init__(_Nowhere(), protocol=5, buffer_callback=lambda buffer: None)
        self._cleared = {"__main__"}  # what the script defines goes by value

    def reducer_override(self, part: Any) -> Any:
        kind = type(part)
        if kind is ModuleType:
            owner = part.__name__
        else:  # what a decorator returns may be pickled by the name of the function
            owner = getattr(part, "__module__", None) if callable(part) else kind.__module__
        if type(owner) is str and owner not in self._cleared:
            if is_watched(sys.modules.get(owner)):
                raise LookupError
            self._cleared.add(owner)
        # What the script's functions import as they run does not go with them.
        if kind is FunctionType and owner == "__main__" and _imports(part.__code__):
            raise LookupError
        return super().reducer_override(part)


def _imports(code: CodeType) -> bool:
    inner = (const for const in code.co_consts if type(const) is CodeType)
    return dis.opmap["IMPORT_NAME"] in code.co_code[::2] or any(map(_imports, inner))


class _Nowhere:
    """Stands in for a file."""

    def write(self, data: object) -> None:
        """Drop the data."""
