"""Keeps watched functions traceable for `torch.compile`."""

from __future__ import annotations

from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from rewire.extension import Host


class TorchPlugin(Plugin):
    """Stops the recording of calls, which goes through an object that dynamo cannot trace."""

    def activate(self, host: Host) -> None:
        host.stop_recording_calls()
