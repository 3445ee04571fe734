"""Runs the program's script in a spawned worker.

multiprocessing would run it past the import hook, and then copy its names to another module. A
function that an edit adds later would be missing from that copy.
"""

import os
import sys
from importlib.util import find_spec
from types import CodeType, ModuleType
from typing import Any

from rewire._session.session import Session


def load_through(session: Session, spawn: Any) -> None:
    by_path, by_name = spawn._fixup_main_from_path, spawn._fixup_main_from_name

    def from_path(path: str) -> None:
        has_run = getattr(sys.modules["__main__"], "__file__", None) == path
        is_ipython = os.path.splitext(os.path.basename(path))[0] == "ipython"
        if has_run or is_ipython or not (code := session.script_code(path)):
            by_path(path)
        else:
            _run(spawn, code, __file__=path, __cached__=None, __package__="")

    def from_name(name: str) -> None:
        has_run = getattr(sys.modules["__main__"].__spec__, "name", None) == name
        # A package's __main__ has no guard, and multiprocessing never runs it again.
        spec: Any = None if has_run or name.rpartition(".")[2] == "__main__" else find_spec(name)
        if not (spec and spec.has_location and session.hook.selector.decide(spec.origin)[0]):
            by_name(name)
        else:
            _run(
                spawn,
                spec.loader.get_code(name),
                __file__=spec.origin,
                __cached__=spec.cached,
                __package__=spec.parent,
                __loader__=spec.loader,
                __spec__=spec,
            )

    spawn._fixup_main_from_path, spawn._fixup_main_from_name = from_path, from_name


def _run(spawn: Any, code: CodeType, **names: object) -> None:
    main = sys.modules["__mp_main__"] = ModuleType("__mp_main__")
    vars(main).update(names, __builtins__=vars(sys.modules["builtins"]))
    spawn.old_main_modules.append(sys.modules["__main__"])
    exec(code, vars(main))
    sys.modules["__main__"] = main
