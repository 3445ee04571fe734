"""Plugins: they bring up to date what a framework has derived from the old code."""

from __future__ import annotations

from rewire._integrations import discovery
from rewire._model.errors import describe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import CodeType, ModuleType
    from typing import Any, TypeVar

    from rewire._apply.batch import Participant
    from rewire._integrations.builtin import Builtin
    from rewire._integrations.interface import Plugin
    from rewire._model.events import Event
    from rewire._model.settings import Settings

    B = TypeVar("B", bound=Builtin)

# Once the program has imported a module on the left, it is given to the plugin on the right.
_BUILT_IN = {
    "flask": "web.flask:FlaskPlugin",
    "starlette.applications": "web.starlette:StarlettePlugin",
    "fastapi.applications": "web.fastapi:FastAPIPlugin",
    "django.urls": "django.urls:Urls",
    "django.core.handlers.base": "django.urls:Requests",
    "django.conf": "django.settings:Settings",
    "django.db.models": "django.models:Models",
    "django.forms": "django.forms:Forms",
    "django.template.loaders.cached": "django.templates:Templates",
    "django.utils.autoreload": "reloaders:DjangoReloader",
    "werkzeug._reloader": "reloaders:WerkzeugReloader",
    "uvicorn.config": "reloaders:UvicornReloader",
    "gunicorn.workers.base": "reloaders:GunicornReloader",
    "sqlalchemy.orm": "sqlalchemy:SQLAlchemyPlugin",
    "numba": "numba:NumbaPlugin",
    "cloudpickle": "cloudpickle:CloudpicklePlugin",
    "joblib.externals.cloudpickle": "cloudpickle:CloudpicklePlugin",
    "numba.cloudpickle": "cloudpickle:CloudpicklePlugin",
    "pyspark.cloudpickle": "cloudpickle:CloudpicklePlugin",
    "ray.cloudpickle": "cloudpickle:CloudpicklePlugin",
}


class Plugins:
    """The plugins of a session."""

    current: Plugins | None = None

    def __init__(
        self,
        settings: Settings,
        *,
        notice: Callable[..., None],
        when_imported: Callable[[str, Callable[[ModuleType], None]], None],
        watch_also: Callable[[Settings], None],
        keep_plain_if: Callable[[Callable[[CodeType], bool]], None],
    ) -> None:
        self.notice = notice
        """Logs `(level, text, file="", line=0, error=None)`."""
        self.watch_also = watch_also
        self._settings = settings
        self._when_imported = when_imported
        self._keep_plain_if = keep_plain_if
        self.active: list[Plugin] = []
        self._judges: list[Plugin] = []

    def open(self) -> None:
        Plugins.current = self
        for library, target in _BUILT_IN.items():
            self._when_imported(library, self._attacher(target))
        for target in discovery.installed():
            self._load(target, None)
        for target in self._settings.plugins:
            self._load(target, self._settings.root)

    def shared(self, kind: type[B]) -> B:
        """The one built-in plugin of a class."""
        for plugin in self.active:
            if type(plugin) is kind:
                return plugin
        made = kind(self)
        self.active.append(made)
        return made

    def report(self, name: str, doing: str, error: BaseException) -> None:
        text = f"the plugin {name} raised {describe(error)} {doing}"
        self.notice("error", text, error=error)

    def call(self, plugin: Plugin, function: Callable[..., object], *args: object) -> Any:
        try:
            return function(*args)
        except (Exception, SystemExit) as error:
            where = getattr(function, "__name__", "a callback")
            self.report(type(plugin).__name__, f"in {where}", error)
            return None

    def _attacher(self, target: str) -> Callable[[ModuleType], None]:
        def attach(library: ModuleType) -> None:
            module, _, name = target.partition(":")
            try:
                found = __import__(f"{__name__}.{module}", None, None, (name,))
                self.shared(getattr(found, name)).attach(library)
            except Exception as error:
                self.active = [each for each in self.active if type(each).__name__ != name]
                consequence = f"on meeting {library.__name__}, which will not follow edits in full"
                self.report(name, consequence, error)

        return attach

    def _load(self, target: str, root: str | None) -> None:
        """`root` is given for a plugin that the user named, which must exist."""
        from rewire._integrations.interface import Plugin
        from rewire._model.settings import SettingsError

        try:
            for kind in discovery.classes(target, root):
                if not any(type(plugin) is kind for plugin in self.active):
                    self.active.append(kind())
                    if kind.keep_plain is not Plugin.keep_plain:  # it costs the bytecode cache
                        self._judges.append(self.active[-1])
                        self._keep_plain_if(self._keep_plain)
        except discovery.NoSuchPlugin as error:
            if root is not None:
                raise SettingsError(str(error)) from None
            self.report(target, "as it was loaded", error)
        except (Exception, SystemExit) as error:
            self.report(target, "as it was loaded", error)

    def _keep_plain(self, code: CodeType) -> bool:
        for plugin in list(self._judges):
            try:
                if plugin.keep_plain(code):
                    return True
            except (Exception, SystemExit) as error:
                self._judges = [other for other in self._judges if other is not plugin]
                self.report(type(plugin).__name__, "in keep_plain, and is not asked again", error)
        return False

    def participants(self) -> list[Participant]:
        if not self.active:
            return []
        from rewire._integrations.participant import PluginParticipant

        return [PluginParticipant(self, plugin) for plugin in self.active]

    def on_event(self, event: Event) -> None:
        from rewire._model.events import Reload

        if isinstance(event, Reload):
            for plugin in list(self.active):
                self.call(plugin, plugin.hear, event)

    def close(self) -> None:
        Plugins.current = None
        while self.active:
            plugin = self.active.pop()
            self.call(plugin, plugin.close)
