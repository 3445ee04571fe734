"""Switches the rescue of errors on when the settings, the terminal and the first edit say so."""

from __future__ import annotations

import os

from rewire._loading import registry

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from types import CodeType

    from rewire._loading.registry import LoadedModule
    from rewire._model.events import Change, Event
    from rewire._model.settings import Settings
    from rewire._rescue.rescuer import Rescuer
    from rewire._session.reloader import Reloader
    from rewire._session.reports import Reports

_SECONDS_FOR_A_RELOAD = 2.0


class Rescue:
    """Loads the rescuer once it is wanted, and gives it what it needs of the session."""

    def __init__(
        self,
        settings: Settings,
        reports: Reports,
        reloader: Reloader,
        is_watching: Callable[[], bool],
    ) -> None:
        self.saves: list[tuple[Change, ...]] = []
        """The changes of each save that has landed and may have fixed an error."""
        self._settings = settings
        self._reports = reports
        self._reloader = reloader
        self._is_watching = is_watching
        self._rescuer: Rescuer | None = None
        self._has_watched = self._is_closed = False
        if settings.on_terminal is None:  # a worker has no stdin, and goes by its parent's
            settings.on_terminal = os.isatty(0) and os.isatty(2)

    def show(self, event: Event) -> None:
        self._reports.show(event)

    def expects_saves(self) -> bool:
        """Tell whether a fix can still come. Without a watcher that takes `rescue=True`."""
        is_watching = self._is_watching()
        self._has_watched |= is_watching
        by_hand = bool(self._settings.rescue) and not self._has_watched
        return (is_watching or by_hand) and not self._is_closed

    def is_reloading(self) -> bool:
        return self._reloader.is_locked_by_this_thread

    def wait_for_reload(self) -> None:
        if self._reloader.acquire(_SECONDS_FOR_A_RELOAD):
            self._reloader.release()

    def covers_everything(self) -> bool:
        return bool(self._settings.rescue)

    def open(self) -> None:
        if self._settings.stay and self._settings.rescue is None:
            self._settings.rescue = True  # an error would cost the data that it is to keep
        if self._settings.rescue and not self._started():
            self._reports.notice("warning", "errors cannot be rescued on this interpreter")

    def close(self) -> None:
        self._is_closed = True
        if self._rescuer:
            self._rescuer.close()

    def after_fork(self) -> None:
        if self._rescuer:
            self._rescuer.after_fork()

    def cover(self, code: CodeType) -> None:
        """Rescue the calls of one function, whatever the settings say."""
        if rescuer := self._started():
            rescuer.cover(code)

    def on_load(self, module: LoadedModule) -> None:
        if self._rescuer:
            self._rescuer.on_load(module)

    def _is_default_due(self) -> bool:
        settings = self._settings
        return settings.rescue is None and bool(settings.on_terminal) and self._is_watching()

    def prepare_default(self) -> None:
        """Start to listen before the first edit lands, since its code may fail at once."""
        if self._is_default_due():
            self._started()

    def on_save(self, changes: tuple[Change, ...]) -> None:
        if self._rescuer:
            self._rescuer.on_save()
            if self._is_default_due():
                self._settings.rescue = True  # for the workers that start from now on too
        self.saves.append(changes if self._rescuer else ())

    def on_death(self) -> None:
        """Mention the option, if an error is ending a program that has been edited."""
        self.wait_for_reload()  # it may be the one that brought the error
        if not self.saves or self._settings.rescue is not None:
            return
        from rewire._bytecode import stepping

        if stepping.is_available():
            text = "with --rescue, an error pauses the program until you save a fix"
            self._reports.notice("info", text)

    def stay(self, namespace: dict[str, object]) -> None:
        """Keep the script that has run in this namespace alive, until Ctrl-C."""
        from rewire._rescue.stay import Stay

        module = next((each for each in registry.modules() if each.namespace is namespace), None)
        if module is None:
            self._reports.notice("warning", "--stay has no effect, since the script is not watched")
            return
        with self._reloader:
            stay = Stay(self, module)
        stay.follow_saves()

    def _started(self) -> Rescuer | None:
        from rewire._bytecode import stepping

        if self._rescuer is None and stepping.is_available():
            from rewire._rescue.rescuer import Rescuer

            self._rescuer = Rescuer(self)
        return self._rescuer
