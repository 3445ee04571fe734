"""Switches off the servers' own reloaders, which lose the state and run outside rewire."""

from __future__ import annotations

from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Host


def _announce(host: Host, server: str) -> None:
    host.log(f"{server}'s restarting reloader is switched off, since edits land in place")


class DjangoReloader(Plugin):
    """Runs `runserver` without its reloader."""

    def activate(self, host: Host) -> None:
        from django.utils import autoreload

        def run_once(original: Any, main_func: Any, *args: Any, **kwargs: Any) -> None:
            _announce(host, "Django")
            main_func(*args, **kwargs)

        host.wrap(autoreload, "run_with_reloader", run_once)


class WerkzeugReloader(Plugin):
    """Runs Flask's debug server without its reloader."""

    def activate(self, host: Host) -> None:
        from werkzeug import _reloader

        def run_once(original: Any, main_func: Any, *args: Any, **kwargs: Any) -> None:
            _announce(host, "Werkzeug")
            main_func()

        host.wrap(_reloader, "run_with_reloader", run_once)


class UvicornReloader(Plugin):
    """Takes `reload` out of uvicorn's options."""

    def activate(self, host: Host) -> None:
        from uvicorn.config import Config

        def configure(original: Any, *args: Any, **options: Any) -> None:
            if options.get("reload"):
                _announce(host, "uvicorn")
                options = {k: v for k, v in options.items() if not k.startswith("reload")}
                options["workers"] = 1  # as it would be with `reload`
            original(*args, **options)

        host.wrap(Config, "__init__", configure)


class GunicornReloader(Plugin):
    """Takes `reload` out of a gunicorn worker's options."""

    def activate(self, host: Host) -> None:
        from gunicorn.workers.base import Worker

        def make_worker(original: Any, worker: Any, *args: Any, **kwargs: Any) -> None:
            original(worker, *args, **kwargs)
            if worker.cfg.reload:
                _announce(host, "gunicorn")
                worker.cfg.set("reload", False)

        host.wrap(Worker, "__init__", make_worker)
