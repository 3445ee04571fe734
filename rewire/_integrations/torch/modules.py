"""Has live `nn.Module`s follow their constructors."""

from __future__ import annotations

import sys

from rewire._integrations.libraries import derives_from, loaded
from rewire.extension import Plugin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from rewire.extension import Edit, Host


class Modules(Plugin):
    """Keeps the arguments of modules, and updates their layers in a batch."""

    def activate(self, host: Host) -> None:
        self._host = host
        host.when_imported("torch.nn.modules.module", self._patch)

    def _patch(self, module: Any) -> None:
        # A public hook, and not a patch of `Module.__init__`, which dynamo knows by its identity.
        self._hooks = [
            getattr(module, f"register_module_{kind}_registration_hook")(self._on_registration)
            for kind in ("module", "parameter", "buffer")
        ]

    def _on_registration(self, module: object, name: str, value: object) -> None:
        if not sys.modules["torch"].compiler.is_compiling():
            self._host.keep_arguments(module, _holds_weights)

    def begin(self, edit: Edit) -> None:
        if base := loaded("torch.nn", "Module"):
            edit.take_over_constructors(base)

    def finish(self, edit: Edit) -> None:
        if base := loaded("torch.nn", "Module"):
            setters = ("register_buffer", "register_parameter", "add_module", "register_module")
            for change in edit.constructors(base, setters=setters):
                from rewire._integrations.torch.layers import update_instances

                update_instances(edit, change)

    def close(self) -> None:
        for hook in getattr(self, "_hooks", ()):
            hook.remove()


def _holds_weights(argument: object) -> bool:
    torch = sys.modules["torch"]
    bases = torch.Tensor, torch.nn.Module, loaded("numpy", "ndarray")
    return any(derives_from(type(argument), base) for base in bases)
