"""Tells the calls of C code that only compute from those that may touch the world."""

import sys
from types import BuiltinFunctionType
from typing import Any

from rewire._model import parts, raw

_READS_FILES = {"fspath", "getcwd", "stat", "lstat", "fstat", "readlink", "listdir", "scandir"}
_READS_THE_PROCESS = {"getpid", "getuid", "cpu_count", "access", "get_terminal_size", "uname"}
_HARMLESS_SYSTEM_CALLS = _READS_FILES | _READS_THE_PROCESS

# The parts of the standard library that reach outside the process's own objects, each with those
# of its functions that change nothing there. Random numbers count: a draw moves the generator.
_WORLDLY: dict[str, set[str]] = {
    "posix": _HARMLESS_SYSTEM_CALLS,
    "nt": _HARMLESS_SYSTEM_CALLS,
    "_thread": {"allocate_lock", "get_ident", "acquire", "release", "__enter__", "__exit__"}
    | {"locked", "_is_owned"},
    "_asyncio": {"_get_running_loop", "get_running_loop", "current_task"},
    **{name: {"isatty", "fileno", "text_encoding"} for name in ("io", "_io")},  # 3.11 says "io"
    **{
        name: set()
        for name in (
            *("_socket", "_ssl", "select", "_posixsubprocess", "_winapi", "_signal"),
            *("_sqlite3", "sqlite3", "_random", "atexit", "_tkinter", "_curses", "readline"),
            *("_ctypes", "mmap", "fcntl", "termios", "_multiprocessing", "_queue", "_uuid"),
            *("_locale", "_tracemalloc", "_lsprof", "winsound"),
            *("syslog", "_dbm", "_gdbm", "winreg", "msvcrt", "gc", "faulthandler", "resource"),
        )
    },
}
PURE_PACKAGES: set[str] = set()
"""Third-party packages whose C code only computes, since class adapters answer for them."""
_OTHER_EFFECTS = {("builtins", "print"), ("builtins", "input"), ("builtins", "breakpoint")}
_OTHER_EFFECTS |= {("time", "sleep"), ("time", "tzset"), ("decimal", "setcontext")}
_OTHER_EFFECTS |= {("_codecs", "register"), ("_codecs", "register_error")}
_OTHER_EFFECTS |= {("_csv", "register_dialect"), ("_csv", "field_size_limit")}
_OTHER_EFFECTS |= {
    ("sys", name)
    for name in (
        *("exit", "settrace", "setprofile", "addaudithook", "setrecursionlimit"),
        *("setswitchinterval", "set_int_max_str_digits", "set_asyncgen_hooks", "setdlopenflags"),
    )
}


def may_touch_the_world(function: BuiltinFunctionType) -> bool:
    """Judge a C function by where it is defined. Nothing is known of a third party's."""
    module, name = module_of(function), function.__name__
    if module in _WORLDLY:
        in_memory = raw.name_of(parts.native_base(type(function.__self__))) in (
            "StringIO",
            "BytesIO",
        )
        return not (in_memory or name in _WORLDLY[module] or name.startswith("_path_"))
    package = module.partition(".")[0]
    is_known = package in sys.stdlib_module_names or package in PURE_PACKAGES
    return not is_known or (module, name) in _OTHER_EFFECTS


def module_of(function: BuiltinFunctionType) -> str:
    """Return the module of a C function, or of the C class whose method it is."""
    owner: Any = function.__self__
    if raw.is_module(owner):
        return str(raw.own_dict(owner).get("__name__"))
    if owner is None:
        return function.__module__ or "builtins"
    classes = (*(raw.mro(owner) if raw.is_a(owner, type) else ()), *raw.mro(type(owner)))
    natives = (cls for cls in classes if parts.native_base(cls) is cls)
    home = next((cls for cls in natives if function.__name__ in raw.class_dict(cls)), object)
    return str(type.__dict__["__module__"].__get__(home))


def is_worldly_class(cls: type) -> bool:
    """Tell whether making an instance of a C class may touch the world."""
    module = str(type.__dict__["__module__"].__get__(cls))
    package = module.partition(".")[0]
    if module in _WORLDLY:
        return module != "_thread" and raw.name_of(cls) not in ("StringIO", "BytesIO")
    return package not in sys.stdlib_module_names and package not in PURE_PACKAGES
