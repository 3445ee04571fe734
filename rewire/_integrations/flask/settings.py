"""Follows the settings that `app.config.from_object` copied out of a module or class."""

from __future__ import annotations

import sys
from weakref import ref

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Edit, ModuleEdit, Statement


class Settings:
    """Remembers what each configuration has copied, and from where."""

    def __init__(self) -> None:
        self._copies: list[tuple[ref[Any], object, dict[str, object]]] = []

    def take(self, original: Any, config: Any, obj: Any) -> None:
        """Wrap `from_object`, and remember what it copies."""
        original(config, obj)
        source = sys.modules["werkzeug.utils"].import_string(obj) if type(obj) is str else obj
        self._copies = [each for each in self._copies if each[0]() is not None]
        self._copies.append((ref(config), source, _settings_of(source)))

    def follow(self, edit: Edit) -> None:
        """Copy the changed settings again, except those that were overridden since."""
        for held, source, copied in self._copies:
            if (config := held()) is None:
                continue
            defaults = sys.modules["flask"].Flask.default_config
            for key, value in _settings_of(source).items():
                before = copied.get(key, defaults.get(key))
                if key not in copied or value is not before:
                    edit.doubt(f"an extension may have read the setting {key}")
                    edit.on_commit(copied.__setitem__, key, value)
                    if config.get(key) is before:
                        edit.on_commit(config.__setitem__, key, value)
            for module in edit.modules:
                for statement in _removals(module, source):
                    if gone := statement.binds & copied.keys():
                        statement.note(f"`app.config` keeps its copy of {min(gone)}")


def _removals(module: ModuleEdit, source: object) -> list[Statement]:
    """Return the deleted statements of a module, or of its classes, that settings came from."""
    family = (source if isinstance(source, type) else type(source)).__mro__
    bodies = [body for cls, body in module.class_bodies if any(cls is each for each in family)]
    if getattr(source, "__dict__", None) is module.namespace:
        bodies.append(module.statements)
    return [each for body in bodies for each in body if each.status == "removed"]


def _settings_of(source: object) -> dict[str, object]:
    """Read the settings from raw dicts, since a property may give another object every time."""
    classes = (source if isinstance(source, type) else type(source)).__mro__
    tables = (getattr(each, "__dict__", {}) for each in (*classes[::-1], source))
    return {
        name: value
        for table in tables
        for name, value in table.items()
        if name.isupper() and not isinstance(value, property)
    }
