"""Passes edits of the settings module on to Django, which copies that as it starts."""

from __future__ import annotations

import contextlib
import re
import sys

from rewire._integrations.libraries import require
from rewire.extension import MISSING, Plugin, is_plain_data, raw_attributes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Edit, Host


_READ_AT_THE_START = (
    *("INSTALLED_APPS", "MIDDLEWARE", "DATABASES", "DATABASE_ROUTERS", "CACHES", "LOGGING"),
    *("LOGGING_CONFIG", "AUTH_USER_MODEL", "DEFAULT_AUTO_FIELD", "SESSION_ENGINE", "TASKS"),
    *("WSGI_APPLICATION", "ASGI_APPLICATION", "FORCE_SCRIPT_NAME"),
)
_READ_BY_MIDDLEWARE_AT_THE_START = ("SECURE_HSTS_", "SECURE_SSL_", "SECURE_RE", "SECURE_CONTENT_")
_WITH_OWN_PLUGINS = ("django", "celery")  # those apply or name the settings that they read


class Settings(Plugin):
    """Applies changed settings, and asks for a restart for those that are read only once."""

    def activate(self, host: Host) -> None:
        from django import conf

        require(conf.LazySettings, "configured")
        self._conf = conf
        self._before: dict[str, tuple[object, str]] = {}

    def _namespace(self) -> dict[str, Any]:
        settings = self._conf.settings
        name = settings.SETTINGS_MODULE if settings.configured else None
        return vars(sys.modules[name]) if name in sys.modules else {}

    def begin(self, edit: Edit) -> None:
        self._before = {}
        if edit.only_bodies:
            return
        for name, value in self._namespace().items():
            if name.isupper():
                self._before[name] = value, _fingerprint(value)
                _protect(edit, value)

    def finish(self, edit: Edit) -> None:
        before, self._before, namespace = self._before, {}, self._namespace()
        module = next((each for each in edit.modules if each.namespace is namespace), None)
        if not (before and module):
            return
        for name in sorted(before.keys() | filter(str.isupper, namespace)):
            value = module.value(name)
            if _fingerprint(value) == before.get(name, (MISSING, _fingerprint(MISSING)))[1]:
                continue
            maker = next(reversed(module.makers(name)), None)
            if name in _READ_AT_THE_START or name.startswith(_READ_BY_MIDDLEWARE_AT_THE_START):
                reason = f"Django reads the setting {name} only as it starts"
                edit.refuse(reason, at=maker)
            edit.doubt(f"the setting {name} may have been read already", at=maker)
            if maker and not hasattr(self._conf.global_settings, name):
                if library := _library_that_mentions(name, edit):
                    maker.note(f"`{library}` may have read this setting only as it started")
            if value is MISSING:
                value = getattr(self._conf.global_settings, name, MISSING)
            edit.on_commit(self._apply, name, value)

    def _apply(self, name: str, value: object) -> None:
        # Importing this connects the receivers that empty Django's caches of a setting.
        from django.test.signals import setting_changed

        settings = self._conf.settings
        if value is MISSING:
            delattr(settings, name)
        else:
            setattr(settings, name, value)
        shown = None if value is MISSING else value
        setting_changed.send(sender=type(settings._wrapped), setting=name, value=shown, enter=True)


def _library_that_mentions(setting: str, edit: Edit) -> str | None:
    """Name an imported library without a plugin whose source has a setting's name."""
    own = {module.name for module in (*edit.modules, *edit.other_modules)}
    word = re.compile(rb"""[."']%b\b""" % re.escape(setting.encode()))
    for name, module in list(sys.modules.items()):
        package, file = name.partition(".")[0], raw_attributes(module).get("__file__")
        if name in own or package in ("rewire", *_WITH_OWN_PLUGINS, *sys.stdlib_module_names):
            continue
        if type(file) is str and file.endswith(".py"):
            with contextlib.suppress(OSError), open(file, "rb") as stream:
                if b"django" in (source := stream.read()) and word.search(source):
                    return package
    return None


def _fingerprint(value: Any) -> str:
    """Return a text that is equal for equal settings, without waking a lazy object."""
    if type(value) in (list, tuple):
        return f"[{', '.join(map(_fingerprint, value))}]"
    if type(value) is dict:
        return _fingerprint(list(value.items()))
    return repr(value) if is_plain_data(value) else f"<{id(value)}>"


def _protect(edit: Edit, value: Any) -> None:
    """Protect a setting's lists and dicts, which Django holds and `+=` changes in place."""
    if type(value) in (list, dict):
        edit.protect(value)
        for item in value.values() if type(value) is dict else value:
            _protect(edit, item)
