"""Keeps watched code fit for a library that traces bytecode, as `torch.compile` does."""

from __future__ import annotations

import sys

from rewire._bytecode import shapes
from rewire._extension.plugin import Plugin
from rewire._loading import recording

TYPE_CHECKING = False
if TYPE_CHECKING:
    from types import CodeType

    from rewire._apply.functions.swap import CodeSwap
    from rewire._extension.edit import Edit
    from rewire._extension.host import Host


class BytecodeReaders(Plugin):
    """Hides what such a library cannot follow: the recorder, armed handlers and the dispatcher."""

    def __init__(self) -> None:
        self._files_read: set[str] = set()

    def activate(self, host: Host) -> None:
        recording.disable()

    def readable(self, code: CodeType) -> CodeType:
        """Return code without the handlers that make all of it look like one `try` block."""
        if not shapes.label(code):
            return code
        self._files_read.add(code.co_filename)
        gate = sys.modules.get("rewire._runtime.gate")  # nothing is armed until that is imported
        if not (gate and gate.exits.has_exit(code)):
            return code
        exit = gate.GATE.exit_of(code)
        return code.replace(co_exceptiontable=exit.unarmed_table()) if exit.is_armed else code

    def finish(self, edit: Edit) -> None:
        for module, update in edit._batch.updates.items():
            if module.filename in self._files_read:
                _relink_all(update.swap)


def _relink_all(swap: CodeSwap) -> None:
    """Leave no function that forwards, even if that takes a search of the heap."""
    swap.relink = True
    for diff in swap.plan.members.values():
        if diff.old and diff.new and diff.new.definition.kind == "function":
            if diff.new.definition.type.descriptor in swap.plan.changed_types:
                swap.all_functions(diff)
