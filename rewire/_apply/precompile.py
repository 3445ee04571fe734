"""Compiling a saved file while the watcher still waits to see whether more will come."""

from contextlib import suppress

from rewire._apply.collector import few_collections
from rewire._apply.functions.swap import history_of
from rewire._diff.source import Outline
from rewire._loading import registry

COMPILE_ERRORS = (SyntaxError, ValueError, RecursionError, MemoryError, LookupError)

_ready: dict[tuple[str, bytes], Outline] = {}


def prepare(path: str, source: bytes) -> None:
    _ready.clear()
    for module in registry.modules_at(path)[:1]:
        with few_collections(), suppress(*COMPILE_ERRORS):  # the reload will report it
            if module.source != source:
                history_of(module)  # the first time, this parses the running source
                _ready[module.filename, source] = Outline(source, module.filename, warn=True)


def outline_of(source: bytes, filename: str) -> Outline:
    return _ready.pop((filename, source), None) or Outline(source, filename, warn=True)
