"""Holds a client's messages back while its workers lack a save or a file that the program has."""

from __future__ import annotations

import asyncio
import sys
from collections import deque
from functools import partial
from weakref import WeakKeyDictionary

from rewire._integrations.handover import TICK, handover
from rewire._integrations.libraries import require

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire._integrations.dask.connection import Connections
    from rewire.extension import Host

# The coroutines behind the client's methods that go past its stream of messages.
_DIRECT_CALLS = [f"_{method}" for method in ("run", "run_on_scheduler", "scatter")]


class Outboxes:
    """Makes the messages wait in the client's event loop, so that no caller is blocked."""

    def __init__(self, host: Host, client_class: Any, connections: Connections) -> None:
        require(client_class, "_send_to_scheduler_safe", *_DIRECT_CALLS)
        self._host = host
        self._connections = connections
        self._waiting: WeakKeyDictionary[Any, deque[Any]] = WeakKeyDictionary()
        host.wrap(client_class, "_send_to_scheduler_safe", self._send)
        for name in _DIRECT_CALLS:
            host.wrap(client_class, name, self._call)
        self._patch_actors(sys.modules["distributed.actor"])

    def _must_wait(self, client: Any) -> bool:
        return handover.is_under_way or self._connections.is_sending(client)

    async def _until_up_to_date(self, client: Any) -> None:
        while self._must_wait(client):
            await asyncio.sleep(TICK)

    def _send(self, original: Any, client: Any, message: dict[str, Any]) -> None:
        is_work = message.get("op") == "update-graph"
        if is_work:
            self._connections.send_new_files(client)
        if client in self._waiting:  # the order must be kept
            self._waiting[client].append(message)
        elif is_work and self._must_wait(client):
            self._waiting[client] = deque([message])
            client.loop.add_callback(self._send_later, original, client)
        else:
            original(client, message)

    async def _send_later(self, original: Any, client: Any) -> None:
        await self._until_up_to_date(client)
        for message in self._waiting.pop(client):
            original(client, message)

    async def _call(self, original: Any, client: Any, /, *args: Any, **kwargs: Any) -> Any:
        self._connections.send_new_files(client)
        await self._until_up_to_date(client)
        return await original(client, *args, **kwargs)

    def _patch_actors(self, module: Any) -> None:
        usual = vars(module.Actor)["_worker_rpc"].fget
        self._host.patch(
            module.Actor, "_worker_rpc", property(lambda actor: _Line(self, actor, usual(actor)))
        )

    async def call_actor(self, actor: Any, method: Any, /, **arguments: Any) -> Any:
        if actor._client:
            await self._until_up_to_date(actor._client)
        return await method(**arguments)


class _Line:
    """Stands in for an actor's connection to its worker."""

    def __init__(self, outboxes: Outboxes, actor: Any, connection: Any) -> None:
        self._call = partial(outboxes.call_actor, actor)
        self._connection = connection

    def __getattr__(self, name: str) -> Any:
        return partial(self._call, getattr(self._connection, name))
