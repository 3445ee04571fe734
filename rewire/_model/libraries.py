"""Tells which library an object belongs to, and whether a plugin keeps up with that."""

import sys
from functools import cache, partial
from types import BuiltinFunctionType, FunctionType, MethodType

from rewire._model import raw

_CACHE = type(cache(id))

followed: list[str] = []
"""The packages and modules for which a plugin brings up to date, or names, all that they derive."""


def is_followed(module: str) -> bool:
    return any(f"{module}.".startswith(f"{each}.") for each in followed)


def is_standard(module: str) -> bool:
    return module.partition(".")[0] in sys.stdlib_module_names


def homes_of(value: object) -> list[str]:
    """Return the modules that define a function, or a class or an object's class with its bases."""
    if type(value) is MethodType:
        return homes_of(value.__self__)
    if type(value) is partial:
        return homes_of(value.func)
    if type(value) is _CACHE:
        return homes_of(vars(value).get("__wrapped__"))
    if type(value) is FunctionType:
        names = [value.__globals__.get("__name__")]
    elif type(value) is BuiltinFunctionType:
        names = [value.__module__]
    elif raw.is_module(value):
        names = [raw.own_dict(value).get("__name__")]
    else:
        classes = (*(raw.mro(value) if raw.is_a(value, type) else ()), *raw.mro(type(value)))
        names = [_module_of(cls) for cls in classes]
    return list(dict.fromkeys(name for name in names if type(name) is str))


def package_of(cls: type) -> str:
    """Return the top-level package of a class. A static type of C code counts as "builtins".

    That is where it differs from `homes_of`: such a type can be neither patched nor imitated.
    """
    module = raw.class_dict(cls).get("__module__")
    return module.partition(".")[0] if type(module) is str else "builtins"


def _module_of(cls: type) -> object:
    try:
        return type.__dict__["__module__"].__get__(cls)
    except AttributeError:
        return None
