"""cloudpickle sends a function's bytecode. After an edit that may be a stub which calls rewire."""

from __future__ import annotations

import sys
from contextlib import suppress
from importlib.machinery import SourceFileLoader
from types import FunctionType

from rewire._bytecode import shapes
from rewire._integrations.builtin import Lasting
from rewire._loading import registry
from rewire._loading.hook import WatchedLoader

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
    late = sys.modules.get("rewire._apply.classes.fields.late")
    if late:
        _complete(value, late)
    reduced = original(pickler, value)
    if late and reduced is not NotImplemented and issubclass(type(value), type):
        return _without_stand_ins(reduced, late)
    if reduced is NotImplemented or type(value) is not FunctionType:
        return reduced
    if not shapes.label(value.__code__) or not _was_edited(value.__code__.co_filename):
        return reduced  # as it was imported, it runs anywhere
    from rewire._integrations.plain import plain

    return original(pickler, plain(value))


def _complete(instance: object, late: Any) -> None:
    """Compute the attributes that it was made too early to have, since the receiver cannot."""
    for cls in type(instance).__mro__:
        for name in [name for name, value in vars(cls).items() if type(value) is late.Late]:
            with suppress(Exception):  # then it lacks the attribute here too
                getattr(instance, name)


def _without_stand_ins(reduced: Any, late: Any) -> Any:
    match reduced:
        case (make, arguments, (dict(attributes), *state), *rest):
            plain = {name: late.unveiled(value) for name, value in attributes.items()}
            kept = {name: value for name, value in plain.items() if value is not late.raw.MISSING}
            return make, arguments, (kept, *state), *rest
    return reduced


def _was_edited(filename: str) -> bool:
    return any(module.history and module.filename == filename for module in registry.modules())
