"""Keeps Dask from handing out results of old code, and with `--cluster` sends it the source."""

from __future__ import annotations

import sys

from rewire._integrations.dask.connection import Connections
from rewire._integrations.dask.keys import Keys
from rewire._integrations.dask.outbox import Outboxes
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Host


class DaskPlugin(Plugin):
    """Patches `distributed.Client`."""

    def activate(self, host: Host) -> None:
        client_class = sys.modules["distributed.client"].Client
        self._connections = Connections(host, client_class)
        Outboxes(host, client_class, self._connections)
        Keys(host, client_class)

    def hear(self, reload: Any) -> None:
        if reload.landed and any(change.module != "__main__" for change in reload.changes):
            self._connections.mention_the_option()

    def close(self) -> None:
        self._connections.close()
