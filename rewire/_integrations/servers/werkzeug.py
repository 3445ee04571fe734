"""Runs Flask's debug server without its reloader."""

from __future__ import annotations

from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Host


class WerkzeugServer(Plugin):
    """Stands in for `run_with_reloader`, and follows the development server's requests."""

    def activate(self, host: Host) -> None:
        from werkzeug import serving

        from rewire._integrations.servers.threaded import Requests

        def run_simple(original: Any, *args: Any, **options: Any) -> None:
            if options.get("use_reloader", any(args[3:4])):
                host.replace_reloader("Werkzeug")  # before the port is bound
            original(*args, **options)

        def run_once(original: Any, main_func: Any, extra_files: Any = None, **others: Any) -> None:
            host.replace_reloader("Werkzeug", map(str, extra_files or ()))
            main_func()

        host.wrap(serving, "run_simple", run_simple)
        host.when_imported(
            "werkzeug._reloader", lambda m: host.wrap(m, "run_with_reloader", run_once)
        )
        Requests(host, serving.BaseWSGIServer, serving.WSGIRequestHandler)


class FlaskCommand(Plugin):
    """Takes over before `flask run` loads the app, which may be slow or broken."""

    def activate(self, host: Host) -> None:
        from flask import cli, helpers

        def run(original: Any, *args: Any, **options: Any) -> None:
            if helpers.get_debug_flag() if options["reload"] is None else options["reload"]:
                host.replace_reloader("Werkzeug")
            original(*args, **options)

        host.wrap(cli.run_command, "callback", run)
