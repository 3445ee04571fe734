"""Runs uvicorn without its reloader, also where `fastapi dev` starts it."""

from __future__ import annotations

import contextlib
import os
import time
from weakref import WeakSet

from rewire._integrations.libraries import derives_from, loaded
from rewire._integrations.servers.threaded import FIRST_REQUEST
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Edit, Host


class UvicornServer(Plugin):
    """Takes `reload` out of uvicorn's options, and follows its start and its stop."""

    def activate(self, host: Host) -> None:
        from uvicorn.config import Config
        from uvicorn.server import Server

        self._host = host
        self._may_restart = False
        self._servers: WeakSet[Any] = WeakSet()
        host.wrap(Config, "__init__", self._configure)
        host.wrap(Server, "startup", self._start)
        host.wrap(Server, "shutdown", self._stop)

    def _configure(self, original: Any, *args: Any, **options: Any) -> None:
        if options.get("reload"):
            for folder in _listed(options.get("reload_dirs")):
                self._host.watch(os.path.abspath(folder))
            included = (each for each in _listed(options.get("reload_includes")) if each != "*.py")
            patterns = [os.path.join("**", each) for each in included]
            self._host.replace_reloader("uvicorn", [*patterns, *_listed(options.get("env_file"))])
            options = {k: v for k, v in options.items() if not k.startswith("reload")}
            options["workers"] = 1  # as it would be with `reload`
        original(*args, **options)

    async def _start(self, original: Any, server: Any, *args: Any, **kwargs: Any) -> None:
        await original(server, *args, **kwargs)
        if server.started:
            self._servers.add(server)
            self._may_restart = self._host.server_listens(_descriptors(server))
            self._host.server_has_started()

    async def _stop(self, original: Any, server: Any, *args: Any, **kwargs: Any) -> None:
        """Wait for the first request of each connection, which uvicorn would close as idle."""
        import asyncio

        if self._may_restart:
            for descriptor in _descriptors(server):
                with contextlib.suppress(NotImplementedError, RuntimeError):
                    asyncio.get_running_loop().remove_reader(descriptor)
            await asyncio.sleep(0.005)  # for those that are accepted, and not yet connections
            for each in server.servers:
                each.close()
            deadline = time.monotonic() + FIRST_REQUEST
            while time.monotonic() < deadline and _awaits_a_first_request(server):
                await asyncio.sleep(0.005)
        await original(server, *args, **kwargs)

    def finish(self, edit: Edit) -> None:
        """Name an app that is made anew. Starlette's plugin updates the old one."""
        starlette = loaded("starlette.applications", "Starlette")
        for server in list(self._servers):
            for module in edit.modules:
                for name, (old, new) in module.rebound.items():
                    app = server.config.app
                    is_served = app is old or (type(app) is str and app == f"{module.name}:{name}")
                    if is_served and old is not new and not derives_from(type(old), starlette):
                        for statement in module.makers(name)[:1]:
                            statement.note(f"uvicorn goes on serving the old `{name}`")


def _awaits_a_first_request(server: Any) -> bool:
    return not all(getattr(each, "cycle", True) for each in server.server_state.connections)


def _descriptors(server: Any) -> list[int]:
    return [each.fileno() for listener in server.servers for each in listener.sockets or ()]


def _listed(paths: Any) -> list[str]:
    return list(map(os.fspath, paths if isinstance(paths, list | tuple) else filter(None, [paths])))
