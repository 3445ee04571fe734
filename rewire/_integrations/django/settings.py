"""Django copies the settings module as it starts, so an edit of that alone would do nothing."""

from __future__ import annotations

import sys

from rewire._integrations.builtin import Builtin, require

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire._integrations.interface import Edit

_READ_AT_THE_START = (
    *("INSTALLED_APPS", "MIDDLEWARE", "DATABASES", "DATABASE_ROUTERS", "CACHES", "LOGGING"),
    *("LOGGING_CONFIG", "AUTH_USER_MODEL", "DEFAULT_AUTO_FIELD", "SESSION_ENGINE", "TASKS"),
    *("WSGI_APPLICATION", "ASGI_APPLICATION", "FORCE_SCRIPT_NAME"),
)
_READ_BY_MIDDLEWARE_AT_THE_START = ("SECURE_HSTS_", "SECURE_SSL_", "SECURE_RE", "SECURE_CONTENT_")
_ABSENT = object()


class Settings(Builtin):
    def attach(self, library: Any) -> None:
        require(library.LazySettings, "configured")
        self._conf = library
        self._before: dict[str, tuple[object, str]] = {}

    def _namespace(self) -> dict[str, Any]:
        settings = self._conf.settings
        name = settings.SETTINGS_MODULE if settings.configured else None
        return vars(sys.modules[name]) if name in sys.modules else {}

    def begin(self, edit: Edit) -> None:
        from rewire._integrations.statements import changes_more_than_bodies

        self._before = {}
        for name, value in self._namespace().items() if changes_more_than_bodies(edit) else ():
            if name.isupper():
                self._before[name] = value, _picture(value)
                _protect(edit, value)

    def finish(self, edit: Edit) -> None:
        from rewire._integrations.statements import modules_of

        before, self._before, namespace = self._before, {}, self._namespace()
        module = next((each for each in modules_of(edit) if each.namespace is namespace), None)
        if not (before and module):
            return
        for name in sorted(before.keys() | filter(str.isupper, namespace)):
            value = namespace.get(name, _ABSENT) if not module.is_removed(name) else _ABSENT
            if _picture(value) == before.get(name, (_ABSENT, _picture(_ABSENT)))[1]:
                continue
            if name in _READ_AT_THE_START or name.startswith(_READ_BY_MIDDLEWARE_AT_THE_START):
                for step in module.makers_of(name, module.body.new):
                    module.point_at(step)
                edit.refuse(f"Django reads the setting {name} only as it starts")
            if value is _ABSENT:
                value = getattr(self._conf.global_settings, name, _ABSENT)
            edit.on_commit(self._apply, name, value)

    def _apply(self, name: str, value: object) -> None:
        # Importing this connects the receivers that empty Django's caches of a setting.
        from django.test.signals import setting_changed

        settings = self._conf.settings
        if value is _ABSENT:
            delattr(settings, name)
        else:
            setattr(settings, name, value)
        shown = None if value is _ABSENT else value
        setting_changed.send(sender=type(settings._wrapped), setting=name, value=shown, enter=True)


def _picture(value: Any) -> str:
    """Equal for equal settings. It wakes no lazy object."""
    from rewire._model import raw

    if type(value) in (list, tuple):
        return f"[{', '.join(map(_picture, value))}]"
    if type(value) is dict:
        return _picture(list(value.items()))
    return repr(value) if raw.is_plain(value) else f"<{id(value)}>"


def _protect(edit: Edit, value: Any) -> None:
    """Django holds these very lists and dicts, and `+=` changes them in place."""
    if type(value) in (list, dict):
        edit._transaction.journal.protect_contents(value)
        for item in value.values() if type(value) is dict else value:
            _protect(edit, item)
