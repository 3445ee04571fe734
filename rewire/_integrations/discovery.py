"""Finding plugins. This runs at every start, for which `importlib.metadata` is far too slow."""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire._integrations.interface import Plugin

_SECTION = b"[rewire.plugins]"


class NoSuchPlugin(LookupError):
    pass


def installed() -> list[str]:
    """The entry points of our group, each as `module` or `module:Class`."""
    targets = []
    for folder in dict.fromkeys(sys.path):
        try:
            names = os.listdir(folder or ".")
        except (OSError, TypeError, ValueError):
            continue
        for name in sorted(name for name in names if name.endswith((".dist-info", ".egg-info"))):
            try:
                with open(os.path.join(folder, name, "entry_points.txt"), "rb", 0) as stream:
                    content = stream.read()
            except OSError:
                continue
            if _SECTION in content:
                targets += _targets_in(content)
    return list(dict.fromkeys(targets))


def _targets_in(content: bytes) -> list[str]:
    targets, section = [], b""
    for line in map(bytes.strip, content.splitlines()):
        if line.startswith(b"["):
            section = line
        elif section == _SECTION and b"=" in line and not line.startswith((b"#", b";")):
            without_extras = line.partition(b"=")[2].partition(b"[")[0]
            targets.append("".join(without_extras.decode(errors="replace").split()))
    return targets


def classes(target: str, root: str | None) -> list[type[Plugin]]:
    """The class that a target names, or those that its module defines or lists in `__all__`."""
    from importlib import import_module

    from rewire._integrations.interface import Plugin

    name, _, attribute = target.partition(":")
    if not all(part.isidentifier() for part in name.split(".")):
        raise NoSuchPlugin(f"the plugin {target!r} is not the name of a module")
    if root:  # the script may be in another folder than the plugin
        sys.path.append(root)
    try:
        names = vars(import_module(name))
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
