"""cloudpickle sends a function's bytecode. After an edit that may be a stub which calls rewire."""

from __future__ import annotations

from importlib.machinery import SourceFileLoader
from types import FunctionType

from rewire._code import shapes
from rewire._load import registry
from rewire._load.hook import WatchedLoader
from rewire._plugins.builtin import Lasting

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class CloudpicklePlugin(Lasting):
    def patch_library(self, library: Any) -> None:
        self.wrap(library.CloudPickler, "reducer_override", _reduce)


def _reduce(original: Any, pickler: Any, value: object) -> Any:
    if type(value).__module__ == "rewire._runtime.dispatcher":  # a flag in a module's namespace
        return type(None), ()
    if type(value) is WatchedLoader:
        return SourceFileLoader, (value.name, value.path)
    reduced = original(pickler, value)
    if reduced is NotImplemented or type(value) is not FunctionType:
        return reduced
    if not shapes.label(value.__code__) or not _was_edited(value.__code__.co_filename):
        return reduced  # as it was imported, it runs anywhere
    from rewire._plugins.plain import plain

    return original(pickler, plain(value))


def _was_edited(filename: str) -> bool:
    return any(module.history and module.filename == filename for module in registry.modules())
