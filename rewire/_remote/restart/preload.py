"""Imports heavy packages once, in the process that every run of the program is forked from."""

import importlib
import sys

from rewire._loading.select import Selector
from rewire._model.settings import Settings, SettingsError


def preload(settings: Settings) -> None:
    selector = Selector(settings)
    for name in settings.preload:
        before = set(sys.modules)
        try:
            importlib.import_module(name)
        except (Exception, SystemExit) as error:
            reason = f"{type(error).__name__}: {error}".strip().partition("\n")[0]
            raise SettingsError(f"cannot preload {name}: {reason}") from None
        for imported in sorted(sys.modules.keys() - before):
            file = _file_of(sys.modules[imported])
            if file and imported != "__mp_main__" and selector.decide(file)[0]:
                raise SettingsError(
                    f"cannot preload {name}: it imports {file}, whose edits would never arrive; "
                    "preload only what you do not edit, or --exclude that file"
                )


def _file_of(module: object) -> str | None:
    try:
        file = object.__getattribute__(module, "__dict__").get("__file__")  # wakes no lazy module
    except AttributeError:
        return None
    return file if isinstance(file, str) else None


def reseed() -> None:
    """Seed numpy anew after the fork, or each run would get the same numbers.

    `random` does that by itself.
    """
    if generator := sys.modules.get("numpy.random"):
        generator.seed()
