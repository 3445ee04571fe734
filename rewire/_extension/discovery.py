"""Finds the plugin classes that an option or an entry point names."""

from __future__ import annotations

import sys

from rewire._extension.plugin import Plugin
from rewire._own_imports import import_for_the_program


class NoSuchPlugin(LookupError):
    """Says that a target names no module, or one without a plugin."""


def plugin_classes(target: str, root: str | None) -> list[type[Plugin]]:
    """Return the class that a target names, or those that its module defines or exports."""
    name, _, attribute = target.partition(":")
    if not all(part.isidentifier() for part in name.split(".")):
        raise NoSuchPlugin(f"the plugin {target!r} is not the name of a module")
    if root:  # the script may be in another folder than the plugin
        sys.path.append(root)
    try:
        names = vars(import_for_the_program(name))
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            raise NoSuchPlugin(f"the plugin {target!r} cannot be found") from None
        raise
    finally:
        if root and sys.path[-1] is root:
            sys.path.pop()
    wanted = [attribute] if attribute else names.get("__all__", ())
    found = [
        value
        for key, value in names.items()
        if isinstance(value, type)
        and issubclass(value, Plugin)
        and (key in wanted or (not attribute and f"{value.__module__}.".startswith(f"{name}.")))
    ]
    if not found:
        raise NoSuchPlugin(f"the plugin {target!r} has no subclass of rewire.Plugin")
    return found
