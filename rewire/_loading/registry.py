"""The watched modules that are alive, and the exact source that each one runs."""

from __future__ import annotations

import sys
import zlib
from _thread import get_ident
from _weakref import ref

from rewire._bytecode.shapes import hidden_global
from rewire._loading import recording
from rewire._loading.recording import Recording

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import CodeType
    from typing import Any, Protocol

    # What instrumenting a file gives, in a form that marshal can store: the module's code, the
    # names of its flags, a summary of its top level, and the compressed source.
    Image = tuple[CodeType, tuple[str, ...], str, bytes]

    class Adoption(Protocol):
        """Tells of a module that has run without rewire. `_adopt` describes the methods."""

        @property
        def source(self) -> bytes: ...
        def running_index(self) -> int | None: ...
        def runs(self) -> dict[str, Any]: ...
        def all_calls(self) -> tuple[frozenset[int], bool]: ...


class Rewriting:
    """How a module was rewritten. Its later versions are rewritten in the same way."""

    __slots__ = ("compiler", "keep_plain", "live_loops")

    def __init__(
        self,
        live_loops: bool = True,
        keep_plain: Callable[[CodeType], bool] | None = None,
        compiler: Callable[[bytes, str], CodeType] | None = None,
    ) -> None:
        self.compiler = compiler
        """Compiles a source for a loader that gives functions other code than Python does."""
        self.live_loops = live_loops
        self.keep_plain = keep_plain


class LoadedModule:
    """One run of a watched file in one namespace.

    The namespace owns this record and the registry only points to it weakly, so that a module
    dies, and its objects are finalised, just when they would without rewire.
    """

    __slots__ = (
        "__weakref__",
        "adoption",
        "current_flags",
        "filename",
        "flags",
        "history",
        "lambdas",
        "namespace",
        "packed_source",
        "path",
        "recording",
        "reload_recording",
        "rewriting",
        "summary",
        "thread",
    )

    def __init__(
        self, image: Image, path: str, rewriting: Rewriting, namespace: dict[str, Any]
    ) -> None:
        code, self.flags, self.summary, self.packed_source = image
        self.current_flags = self.flags
        self.recording = Recording()
        self.reload_recording: Recording  # set once a reload runs statements here
        self.path = path
        self.filename = code.co_filename
        self.rewriting = rewriting
        self.namespace = namespace
        self.thread = get_ident()  # the one that imports it
        self.adoption: Adoption | None = None  # what stands in for the record of its import
        self.history: Any = None  # made by the first reload
        # Whether a top-level lambda outlives its statement decides if an edit reruns that.
        self.lambdas = tuple(
            ref(const)
            for const in code.co_consts
            if type(const) is type(code) and const.co_name == "<lambda>"
        )

    @property
    def name(self) -> str:
        name = self.namespace.get("__name__")
        return name if type(name) is str else "?"

    @property
    def source(self) -> bytes:
        return zlib.decompress(self.packed_source)

    def __reduce__(self) -> tuple[Any, ...]:
        # A module that is pickled by value must load where rewire is not installed.
        return type(None), ()


SCRIPT_NAMES = ("__main__", "__mp_main__")

_by_path: dict[str, list[ref[LoadedModule]]] = {}

on_load: list[Callable[[LoadedModule], None]] = []
"""Called as a watched module starts to run, in the importing thread, or as it is adopted."""


def attach(image: Image, path: str, rewriting: Rewriting) -> CodeType:
    """Return the image's code, set to register whichever namespace it is run in.

    `path` is the file's real path: the key under which saves find the module.
    """

    def register(flag: str) -> None:
        add(module := LoadedModule(image, path, rewriting, sys._getframe(1).f_globals))
        module.recording.is_script = module.name == "__main__"
        module.recording.start()

    code = image[0]
    return code.replace(co_consts=(*code.co_consts[:-1], register))


def add(module: LoadedModule) -> None:
    """Register a module, and give its namespace the flags that its code reads."""
    namespace, earlier = module.namespace, modules_at(module.path)
    if earlier and (linecache := sys.modules.get("linecache")):
        linecache.cache.pop(module.filename, None)  # a reload may have pinned older text
    others = [other for other in earlier if other.namespace is not namespace]
    _by_path[module.path] = [ref(each) for each in (*others, module)]
    namespace.update(dict.fromkeys(module.flags, recording.unset_flag()))
    namespace[hidden_global(module.flags[0])] = module
    for listener in on_load:
        listener(module)


def modules_at(path: str) -> list[LoadedModule]:
    """Return the live modules that run a file.

    One file can be live under two names, as a script that is also imported.
    """
    return [module for held in _by_path.get(path, ()) if (module := held()) is not None]


def move(module: LoadedModule, path: str, filename: str) -> None:
    _by_path[module.path] = [ref(each) for each in modules_at(module.path) if each is not module]
    _by_path.setdefault(path, []).append(ref(module))
    module.path, module.filename = path, filename


def paths() -> list[str]:
    return list(_by_path)


def modules() -> list[LoadedModule]:
    """Return every live watched module, in the order in which their files were first imported."""
    entries = list(_by_path.values())
    return [module for entry in entries for held in entry if (module := held()) is not None]


recording.use_flags(lambda: [(module.namespace, module.current_flags) for module in modules()])
