"""Compiling a saved file while the watcher still waits to see whether more will come."""

from contextlib import suppress

from rewire._apply.collector import few_collections
from rewire._diff.source import Outline
from rewire._loading import registry
from rewire._loading.registry import LoadedModule
from rewire._model import recursion
from rewire._runtime.switching import history_of

COMPILE_ERRORS = (SyntaxError, ValueError, RecursionError, MemoryError, LookupError)

_ready: dict[tuple[str, bytes], Outline] = {}


def prepare(path: str, source: bytes) -> None:
    _ready.clear()
    for module in registry.modules_at(path)[:1]:
        # The reload will report an error.
        with few_collections(), recursion.limit_restored(), suppress(*COMPILE_ERRORS):
            if module.source != source:
                _ready[module.filename, source] = _compiled(module, source, module.filename)


def outline_of(module: LoadedModule, source: bytes, filename: str) -> Outline:
    """Return a module's new source compiled, which `prepare` may have ready."""
    outline = _ready.pop((filename, source), None) or _compiled(module, source, filename)
    recursion.make_room(outline.depth)
    return outline


def _compiled(module: LoadedModule, source: bytes, filename: str) -> Outline:
    return Outline(source, filename, warn=True, earlier=history_of(module).outline)
