"""Keeps joblib's process pool from giving a worker a job before that has the newest save."""

from __future__ import annotations

from rewire._integrations import PLUGINS_BY_LIBRARY
from rewire._integrations.handover import handover
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Host


class LokyPlugin(Plugin):
    """Patches loky, and the copy of it that joblib carries."""

    def activate(self, host: Host) -> None:
        def patch(library: Any) -> None:
            host.wrap(library.ProcessPoolExecutor, "submit", _submit)

        for name, target in PLUGINS_BY_LIBRARY.items():
            if target.partition(":")[0] == __name__:
                host.when_imported(name, patch)


def _submit(original: Any, /, *args: Any, **kwargs: Any) -> Any:
    handover.wait()
    return original(*args, **kwargs)
