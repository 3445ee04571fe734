"""Keeps rewire's imports and the program's apart.

The program may have its own `rich`, or a `queue.py`. It must get its own and we ours, whoever
imports first. So rewire's modules run with an `__import__` of their own, which loads a private
copy, under the package `_rewire_own`, of

- the libraries that we depend on, and
- any standard module that the program hides, or that needs a hidden one.

The rest of the standard library is shared, because `enum.Enum` must be the program's `enum.Enum`.
Any other name, such as `flask` in a plugin, means the program's module.
"""

import _imp
import builtins
import sys
from _frozen_importlib import ModuleSpec, module_from_spec
from _frozen_importlib_external import PathFinder, SourceFileLoader
from _thread import get_ident

from rewire._own_imports import shadows, stand_in

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence
    from types import ModuleType
    from typing import Any

PRIVATE = "_rewire_own"
_LIBRARIES = ("bytecode", "rich", "watchdog")
# These hold the interpreter's own state, so a second copy would be useless or harmful.
_ALWAYS_SHARED = ("encodings", "importlib", "rewire", "warnings", "__main__")
# With our own copies, a program that joins every thread does not wait for ours, and one that logs
# at the debug level does not hear from watchdog.
_NEVER_SHARED = ("logging", "threading", "watchdog")

_import = builtins.__import__
_is_private: dict[tuple[str, bool], bool] = {}

loading_threads: set[int] = set()
"""Threads that are running the top level of one of our modules."""
abandoned_threads: set[int] = set()
"""Threads that give up at their next import, so that they do not delay the program's exit."""


def install() -> None:
    if PRIVATE not in sys.modules:
        spec = ModuleSpec(PRIVATE, None, is_package=True)
        spec.submodule_search_locations = shadows.own_path()
        sys.modules[PRIVATE] = module_from_spec(spec)
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)


def take_libraries_from(folders: "Sequence[str]") -> None:
    """Prefer the libraries of another environment to those of the program's, which may differ."""
    if folders:
        shadows.library_folders[:] = folders
        if package := sys.modules.get(PRIVATE):
            package.__path__ = shadows.own_path()


def uninstall() -> None:
    if _Finder in sys.meta_path:
        sys.meta_path.remove(_Finder)


def is_ours(name: str) -> bool:
    return name.partition(".")[0] in ("rewire", PRIVATE)


def import_for_the_program(name: str) -> "ModuleType":
    """Import a module as the program would, past our private copies of libraries.

    This frame has the real builtins. PySide's import hook aborts the process in one that has ours.
    """
    builtins.__import__(name)
    return sys.modules[name]


class _Finder:
    """Gives rewire's modules and its private copies to our own loader."""

    @staticmethod
    def find_spec(
        name: str, path: "Sequence[str] | None" = None, target: "ModuleType | None" = None
    ) -> "ModuleSpec | None":
        if path is None or not is_ours(name):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


class _Loader(SourceFileLoader):
    """Runs a module with our `__import__` among its builtins."""

    def exec_module(self, module: "ModuleType") -> None:
        vars(module)["__builtins__"] = _BUILTINS
        thread = get_ident()
        outermost = thread not in loading_threads
        loading_threads.add(thread)
        try:
            super().exec_module(module)
        finally:
            if outermost:
                loading_threads.discard(thread)
                stand_in.release()


def _own_import(
    name: str,
    globals: "Mapping[str, Any] | None" = None,
    locals: "Mapping[str, Any] | None" = None,
    fromlist: "Sequence[str] | None" = (),
    level: int = 0,
) -> "Any":
    if abandoned_threads and get_ident() in abandoned_threads:
        raise SystemExit
    top = name.partition(".")[0]
    importer = (globals or {}).get("__name__", "")
    by_library = not importer.startswith("rewire")
    # C code asks with an empty list, and then looks in sys.modules under the ordinary name.
    private = not level and fromlist != [] and _needs_private_copy(top, by_library)
    if (private or level or top == "rewire") and _Finder not in sys.meta_path:
        install()
    if top in ("typing", "dataclasses") and not level and get_ident() in loading_threads:
        _install_typing_stand_in()
    if not private:
        return _as_seen_by(importer, _import(name, globals, locals, fromlist, level))
    if name == "collections.abc":  # not a file in every version
        package = _import(f"{PRIVATE}.collections", None, None, ("__name__",))
        vars(package)["abc"] = sys.modules["_collections_abc"]
        return package.abc if fromlist else package
    module = _import(f"{PRIVATE}.{name}", None, None, fromlist or ())
    return module if fromlist else sys.modules[f"{PRIVATE}.{top}"]


def _install_typing_stand_in() -> None:
    if _needs_private_copy("typing", False):
        stand_in.acquire(lambda: _import(f"{PRIVATE}.typing", None, None, ("__name__",)))


class _ModuleView:
    """Shows a shared module with a few names replaced, or where given None, left out."""

    def __init__(self, module: object, **replaced: object) -> None:
        self._module = module
        self._replaced = replaced

    def __getattr__(self, name: str) -> "Any":
        if name not in self._replaced:
            return getattr(self._module, name)
        if self._replaced[name] is None:
            raise AttributeError(name)
        return self._replaced[name]


def _as_seen_by(importer: str, module: "Any") -> "Any":
    if module is sys.modules.get("importlib") and importer.startswith(PRIVATE):
        return _ModuleView(module, import_module=_import_module)
    if module is sys.modules.get("importlib.util"):
        # It imports `tokenize` on every call.
        usual = _import("importlib.util").util.decode_source
        ours = type(usual)(usual.__code__, {**usual.__globals__, "__builtins__": _BUILTINS})
        return _ModuleView(module, decode_source=ours)
    if module is sys.modules.get("os") and importer == f"{PRIVATE}.logging":
        # A fork waits for our imports to end, and would then run only half of a new fork hook.
        return _ModuleView(module, register_at_fork=None)
    if importer == f"{PRIVATE}.threading" and hasattr(module, "_set_sentinel"):
        return _ModuleView(module, _set_sentinel=_set_sentinel)
    return module


def _set_sentinel() -> "Any":
    """Leave the importing thread the lock by which the program's `threading` joins it."""
    thread = sys.modules["_thread"]
    return thread.allocate_lock() if get_ident() in loading_threads else thread._set_sentinel()


def _import_module(name: str, package: str | None = None) -> "Any":
    """Replace `importlib.import_module` for a private library that asks for its parts by name."""
    if name.startswith("."):
        name = _import("importlib.util").util.resolve_name(name, package)
    return _own_import(name, None, None, ("__name__",))


def _needs_private_copy(top: str, by_library: bool) -> bool:
    key = top, by_library and top not in sys.stdlib_module_names and top not in _LIBRARIES
    if key not in _is_private:  # settled once, so that all our modules agree
        _is_private.setdefault(key, _decide_private_copy(top, by_library))
    return _is_private[key]


def _decide_private_copy(top: str, by_library: bool) -> bool:
    if top in _ALWAYS_SHARED or top == PRIVATE or _imp.is_builtin(top) or _imp.is_frozen(top):
        return False
    standard = top in sys.stdlib_module_names
    if not (standard or by_library or top in _LIBRARIES):
        return False
    if standard and top not in _NEVER_SHARED and top not in sys.modules:
        hidden = shadows.hidden_names()
        return bool(hidden) and (top in hidden or shadows.needs_any(top, hidden))
    spec = PathFinder.find_spec(top, sys.modules[PRIVATE].__path__)
    if spec is None:  # not installed, or only to be found by an import hook
        return False
    return top in _NEVER_SHARED or not _is_loaded_plainly(top, spec)


def _is_loaded_plainly(name: str, spec: ModuleSpec) -> bool:
    """Return whether the program has imported this very file, and not as a watched module."""
    loaded = getattr(sys.modules.get(name), "__spec__", None)
    return (
        loaded is not None
        and loaded.origin == spec.origin
        and type(loaded.loader) is type(spec.loader)
    )


_BUILTINS = {**vars(builtins), "__import__": _own_import}
