"""Runs `runserver` without its reloader."""

from __future__ import annotations

import os

from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Host


class DjangoServer(Plugin):
    """Stands in for `run_with_reloader`, and follows the development server's requests."""

    def activate(self, host: Host) -> None:
        import django
        from django.utils import autoreload

        def check_errors(original: Any, function: Any) -> Any:
            if function is django.setup:  # the earliest sign, which spares a second set-up
                host.replace_reloader("Django")
            return original(function)

        def run_once(original: Any, main_func: Any, *args: Any, **kwargs: Any) -> None:
            host.replace_reloader("Django", [os.path.join("**", "LC_MESSAGES", "*.mo")])
            main_func(*args, **kwargs)

        def follow_requests(http: Any) -> None:
            from rewire._integrations.servers.threaded import Requests

            Requests(host, http.WSGIServer, http.WSGIRequestHandler)

        host.wrap(autoreload, "check_errors", check_errors)
        host.wrap(autoreload, "run_with_reloader", run_once)
        host.when_imported("django.core.servers.basehttp", follow_requests)
