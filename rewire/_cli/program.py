"""Runs a script or a module the way that `python` does."""

from __future__ import annotations

import _imp
import builtins
import os
import sys
from _frozen_importlib import BuiltinImporter
from _frozen_importlib_external import SourceFileLoader, SourcelessFileLoader

from rewire._model.paths import read_shared
from rewire._own_imports import is_ours, shadows

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import CodeType, TracebackType

_replaced_main_modules: list[object] = []  # the first `__main__` is still running


class Program:
    """Runs the script, module, folder or archive that the command line names."""

    def __init__(self, target: str, arguments: list[str], *, is_module: bool) -> None:
        self.target = target
        self.arguments = arguments
        self.is_module = is_module
        self.file = "" if is_module else os.path.join(os.getcwd(), target)
        self._is_bundle = not is_module and _is_folder_or_archive(self.file)
        # Python resolves links for sys.path[0], but not for __file__.
        self.folder = self.file
        if self.file and not self._is_bundle:
            self.folder = os.path.dirname(os.path.realpath(self.file))

    def cannot_open(self) -> str | None:
        if self._is_bundle:
            return None
        try:
            os.stat(self.file)  # opening it would use up a pipe
        except OSError as error:
            return error.strerror
        return None if os.access(self.file, os.R_OK) else "Permission denied"

    def prepare_process(self) -> None:
        """Give the process the arguments, path and `__main__` that the program expects."""
        sys.argv[:] = ["-m" if self.is_module else self.target, *self.arguments]
        if not sys.flags.safe_path:
            sys.path[0] = self.folder or os.getcwd()
        elif self._is_bundle:
            sys.path.insert(0, self.folder)
        _forget_hidden_modules()
        main = type(sys)("__main__")
        vars(main).update(__loader__=BuiltinImporter, __builtins__=builtins)
        if sys.version_info < (3, 14):
            main.__annotations__ = {}
        _replaced_main_modules.append(sys.modules["__main__"])
        sys.modules["__main__"] = main

    def run(self, watched_code: Callable[[str], CodeType | None]) -> None:
        """Run the program. An error that ends it passes through, for Python to report."""
        try:
            if self.is_module or self._is_bundle:
                import runpy

                # It is what the interpreter itself calls, so even the tracebacks are the same.
                name = self.target if self.is_module else "__main__"
                runpy._run_module_as_main(name, self.is_module)  # type: ignore[attr-defined]
            else:
                self._run_script(watched_code)
        except SystemExit:
            raise
        except BaseException:
            _hide_our_frames_from_excepthook()
            raise

    def _run_script(self, watched_code: Callable[[str], CodeType | None]) -> None:
        compiled = self.file.endswith(".pyc")
        loader = (SourcelessFileLoader if compiled else SourceFileLoader)("__main__", self.file)
        namespace = vars(sys.modules["__main__"])
        namespace.update(__file__=self.file, __cached__=None, __loader__=loader)
        if compiled:
            code = loader.get_code("__main__")
        else:
            code = watched_code(self.file) if os.path.isfile(self.file) else None
        if code is None:
            code = compile(read_shared(self.file), self.file, "exec", dont_inherit=True)
        exec(code, namespace)


def _is_folder_or_archive(path: str) -> bool:
    if os.path.isdir(path):
        return True
    if path.endswith(".py") or not os.path.isfile(path):
        return False
    import zipimport

    try:
        zipimport.zipimporter(path)
    except ImportError:
        return False
    return True


def _forget_hidden_modules() -> None:
    """Unload the standard modules that rewire's start imported and the program has its own of."""
    names = list(sys.modules)
    if (hidden := shadows.hidden_names()) and "site" in names:
        for name in names[names.index("site") + 1 :]:
            top = name.partition(".")[0]
            if top in hidden and not _imp.is_builtin(top) and not _imp.is_frozen(top):
                del sys.modules[name]


def _hide_our_frames_from_excepthook() -> None:
    hook = getattr(sys, "excepthook", sys.__excepthook__)

    def once(kind: type[BaseException], error: BaseException, frames: TracebackType | None) -> None:
        sys.excepthook = hook
        while frames and frames.tb_frame.f_globals is not globals():
            frames = frames.tb_next
        while frames and is_ours(frames.tb_frame.f_globals.get("__name__", "")):
            frames = frames.tb_next
        sys.last_traceback = error.__traceback__ = frames
        hook(kind, error, frames)

    sys.excepthook = once
