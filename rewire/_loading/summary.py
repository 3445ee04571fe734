"""One string for each module that says which names its top level uses and what it imports.

It is how a reload finds the modules that an edit may reach without parsing them all. Each word
stands between spaces: a name that occurs, `!name` for one that is read, `@module` for an import.
"""

from importlib.util import resolve_name
from types import CodeType

from rewire._bytecode import shapes, usage


def summarise(module_code: CodeType) -> str:
    words: set[str] = set()
    todo = [module_code]
    while todo:
        code = todo.pop()
        words.update(code.co_names)
        words.update(["!" + name for name in usage.loaded_names(code)])
        words.update(["@" + name for name in usage.imports(code)])
        todo += [
            child
            for child in shapes.nested(code)
            if not child.co_flags & shapes.OPTIMIZED or child.co_name[0] == "<"
        ]
    return f" {' '.join(sorted(words))} "


def mentions_any(summary: str, names: set[str]) -> bool:
    if len(names) > 8:
        return not names.isdisjoint(summary.split())
    for name in names:  # noqa: SIM110  # asked of every module, so it spares a generator
        if f" {name} " in summary:
            return True
    return False


def has_star_import(summary: str) -> bool:
    return ".* " in summary


def imported(summary: str, package: str | None) -> list[str]:
    """Return what a module imports, as absolute names of modules or of their attributes."""
    names = (absolute(word[1:], package) for word in summary.split() if word[0] == "@")
    return [name for name in names if name]


def absolute(name: str, package: str | None) -> str | None:
    try:
        return resolve_name(name, package)
    except (ImportError, ValueError):
        return None
