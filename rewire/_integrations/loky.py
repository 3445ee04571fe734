"""Keeps joblib's process pool from giving a worker a job before that has the newest save."""

from __future__ import annotations

from rewire._integrations.handover import handover
from rewire._integrations.libraries import copies_served_by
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

        for name in copies_served_by(__name__):
            host.when_imported(name, patch)


def _submit(original: Any, /, *args: Any, **kwargs: Any) -> Any:
    handover.wait()
    return original(*args, **kwargs)
