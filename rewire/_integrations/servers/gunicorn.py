"""Runs gunicorn without its reloader."""

from __future__ import annotations

from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Host


class GunicornServer(Plugin):
    """Takes `reload` out of gunicorn's options, and follows the start of master and workers."""

    def activate(self, host: Host) -> None:
        from gunicorn.arbiter import Arbiter
        from gunicorn.workers.base import Worker

        def set_up(original: Any, arbiter: Any, app: Any) -> None:
            if app.cfg.reload:
                own_file = app.cfg.config.removeprefix("file:")  # which no import has loaded
                host.replace_reloader("gunicorn", [*app.cfg.reload_extra_files, own_file])
                app.cfg.set("reload", False)
            original(arbiter, app)

        def start(original: Any, arbiter: Any) -> None:
            original(arbiter)
            host.server_listens(each.fileno() for each in arbiter.LISTENERS)

        def load_app(original: Any, worker: Any) -> None:
            original(worker)
            host.server_has_started()

        host.wrap(Arbiter, "setup", set_up)
        host.wrap(Arbiter, "start", start)
        host.wrap(Worker, "load_wsgi", load_app)
