"""Keeps the functions and values that may mean something else after a batch."""

from types import FunctionType
from typing import Any

from rewire._diff.names import Path
from rewire._loading import registry
from rewire._model import raw


class Suspects:
    """The functions and values that may mean something else after the batch."""

    def __init__(self) -> None:
        self.edited_functions: set[int] = set()
        self.functions: set[int] = set()  # also those that read a suspect value
        self.global_readers: set[int] = set()
        """Those that are edited or read a suspect global, and not just an attribute of a class."""
        self.global_names: set[str] = set()
        self.names: list[tuple[dict[str, Any], str]] = []
        self.all_names: set[str] = set()
        self._values: dict[tuple[str | None, int], object] = {}
        self._watched = {module.name for module in registry.modules()}

    def add(
        self, namespace: dict[str, Any], name: str, value: object, *, is_global: bool = True
    ) -> bool:
        """Suspect the value of a name, and tell whether that is news."""
        key = None if _has_identity(value, self._watched) else name, id(value)
        is_news = key not in self._values and not raw.is_module(value)
        if is_news:
            self._values[key] = value
            self.names.append((namespace, name))
            self.all_names.add(name)
            if is_global:
                self.global_names.add(name)
        return is_news

    def has(self, name: object, value: object) -> bool:
        return (None, id(value)) in self._values or (name, id(value)) in self._values

    def is_on_path(self, root: object, path: Path) -> bool:
        value = root
        for index, part in enumerate(path):
            value = raw.step_into(value, part) if index else value
            if self.has(part, value):
                return True
        return False


def _has_identity(value: object, watched: set[str]) -> bool:
    """Tell whether its identity says where it came from. That of `None` or `int` does not."""
    if type(value) is FunctionType or raw.is_a(value, type):
        module = (
            value.__module__
            if type(value) is FunctionType
            else raw.class_dict(value).get("__module__")
        )
        return type(module) is str and module in watched
    return not raw.is_plain(value) and value is not raw.MISSING and not callable(value)
