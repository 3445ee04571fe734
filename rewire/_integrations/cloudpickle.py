"""Lets cloudpickle send edited functions and classes to a process that has no rewire."""

from __future__ import annotations

from functools import partial

from rewire._integrations.libraries import copies_served_by
from rewire.extension import Plugin, portable_reduction

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Host


class CloudpicklePlugin(Plugin):
    """Patches cloudpickle and each copy of it that another library carries."""

    def activate(self, host: Host) -> None:
        def patch(library: Any) -> None:
            host.wrap(library.CloudPickler, "reducer_override", _reduce, permanent=True)

        for name in copies_served_by(__name__):
            host.when_imported(name, patch)


def _reduce(original: Any, pickler: Any, value: object) -> Any:
    return portable_reduction(value, partial(original, pickler))
