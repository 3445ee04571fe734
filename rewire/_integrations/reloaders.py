"""Servers that restart on a save would lose the state, and run the program outside rewire."""

from __future__ import annotations

from rewire._integrations.builtin import Builtin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class _Reloader(Builtin):
    def announce(self, server: str) -> None:
        text = f"{server}'s restarting reloader is switched off, since edits land in place"
        self.plugins.notice("info", text)


class DjangoReloader(_Reloader):
    def attach(self, library: Any) -> None:
        def run_once(original: Any, main_func: Any, *args: Any, **kwargs: Any) -> None:
            self.announce("Django")
            main_func(*args, **kwargs)

        self.wrap(library, "run_with_reloader", run_once)


class WerkzeugReloader(_Reloader):
    def attach(self, library: Any) -> None:
        def run_once(original: Any, main_func: Any, *args: Any, **kwargs: Any) -> None:
            self.announce("Werkzeug")
            main_func()

        self.wrap(library, "run_with_reloader", run_once)


class UvicornReloader(_Reloader):
    def attach(self, library: Any) -> None:
        def configure(original: Any, *args: Any, **options: Any) -> None:
            if options.get("reload"):
                self.announce("uvicorn")
                options = {k: v for k, v in options.items() if not k.startswith("reload")}
                options["workers"] = 1  # as it would be with `reload`
            original(*args, **options)

        self.wrap(library.Config, "__init__", configure)


class GunicornReloader(_Reloader):
    def attach(self, library: Any) -> None:
        def make_worker(original: Any, worker: Any, *args: Any, **kwargs: Any) -> None:
            original(worker, *args, **kwargs)
            if worker.cfg.reload:
                self.announce("gunicorn")
                worker.cfg.set("reload", False)

        self.wrap(library.Worker, "__init__", make_worker)
