"""Finds the standard modules that the program's files hide, and those that need them."""

import os
import sys

STDLIB = getattr(sys, "_stdlib_dir", None) or os.path.dirname(os.__file__)
SITE_FOLDERS = ("site-packages", "dist-packages")
_MODULE_ENDINGS = (".py", ".pyc", ".so", ".pyd")

expected_folders: list[str] = []
"""Folders that the program may put on `sys.path` later."""
library_folders: list[str] = []
"""Folders outside the program's environment in which to look for our libraries first."""

_names_in: dict[str, frozenset[str]] = {}
_imports_of: dict[str, tuple[set[str], set[str]]] = {}


def is_stdlib_entry(entry: str) -> bool:
    name = os.path.basename(entry)
    archive = "python{}{}.zip".format(*sys.version_info)
    return entry == STDLIB or name in ("lib-dynload", "DLLs", archive)


def own_path() -> list[str]:
    """Return `sys.path` with the standard library first, installed packages next, then the rest."""

    def rank(entry: str) -> int:
        return 0 if is_stdlib_entry(entry) else 1 if os.path.basename(entry) in SITE_FOLDERS else 2

    first = 0 if sys.flags.safe_path else 1  # the folder of the script, or the working directory
    entries = [entry for entry in sys.path if type(entry) is str]
    path = sorted((e for i, e in enumerate(entries) if i >= first or rank(e) < 2), key=rank)
    standard = sum(map(is_stdlib_entry, path))
    return [*path[:standard], *library_folders, *path[standard:]]


def hidden_names() -> set[str]:
    """Return the standard modules for which an import would find one of the program's files."""
    names: set[str] = set()
    for entry in [*expected_folders, *sys.path]:
        if type(entry) is not str:
            continue
        if is_stdlib_entry(entry):
            break
        names |= _standard_names_in(entry)
    return names


def _standard_names_in(folder: str) -> frozenset[str]:
    if folder not in _names_in:
        try:
            entries = os.listdir(folder or ".")
        except OSError:
            entries = []
        _names_in[folder] = frozenset(
            name
            for entry in entries
            if (name := entry.partition(".")[0]) in sys.stdlib_module_names
            and (
                entry.endswith(_MODULE_ENDINGS)
                or os.path.isfile(os.path.join(folder, entry, "__init__.py"))
            )
        )
    return _names_in[folder]


def needs_any(name: str, hidden: set[str]) -> bool:
    """Return whether a standard module, imported in the ordinary way, would use a hidden one."""
    at_once, later = _read_imports(name)
    seen = {name}
    waiting = list(at_once)
    while waiting:
        if (needed := waiting.pop()) not in seen:
            seen.add(needed)
            waiting += _read_imports(needed)[0]
    return not hidden.isdisjoint(seen | later)


def _read_imports(name: str) -> tuple[set[str], set[str]]:
    """Return what a standard module imports as it loads, and what its functions import.

    This reads lines instead of parsing, because `ast` and `re` may be among the hidden. A name
    too many only costs a private copy.
    """
    if name not in _imports_of:
        at_once: set[str] = set()
        later: set[str] = set()
        for source in _sources_of(name):
            into = at_once
            for line in source.splitlines():
                if line[:1].isalpha():
                    into = later if line.startswith(("def ", "class ", "async ")) else at_once
                    if line.startswith("if __name__"):
                        break
                if "import " in line:
                    keyword, _, rest = line.strip().partition(" ")
                    if keyword in ("import", "from"):
                        parts = rest.split(",") if keyword == "import" else [rest]
                        into.update(p.strip().partition(" ")[0].partition(".")[0] for p in parts)
        _imports_of[name] = at_once & sys.stdlib_module_names, later & sys.stdlib_module_names
    return _imports_of[name]


def _sources_of(name: str) -> list[str]:
    base = os.path.join(STDLIB, name)
    try:
        files = [base + ".py"]
        if os.path.isdir(base):
            files = [os.path.join(base, file) for file in os.listdir(base) if file.endswith(".py")]
        sources = []
        for file in files:
            with open(file, "rb") as stream:
                sources.append(stream.read().decode("latin-1"))
    except OSError:  # built in, an extension, or in an archive
        return []
    return sources
