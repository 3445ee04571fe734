"""Refuses the edits for which a module's own loader would have written more than they say.

Functions get their code from that loader. A statement of the top level runs as it is written.
"""

import builtins
from collections.abc import Sequence
from types import CodeType

from rewire._adopt.lines import LineDiff, instructions_by_line
from rewire._apply.batch import BatchUpdate
from rewire._apply.classes.adapters.base import ClassAdapter
from rewire._apply.update import ModuleUpdate
from rewire._bytecode import usage
from rewire._bytecode.definitions import Definition
from rewire._diff.source import first_line, last_line
from rewire._model.errors import Refusal


class LoaderCheck:
    """Takes part in a batch for the modules that another loader compiles."""

    adapters: Sequence[ClassAdapter] = ()

    def join(self, batch: BatchUpdate) -> None:
        pass

    def begin(self, batch: BatchUpdate) -> None:
        for module, update in batch.updates.items():
            if module.rewriting.compiler and update.plan.members:
                if what := _added_by_the_loader(update):
                    reason = f"the loader of `{module.name}` adds code of its own to {what}"
                    raise Refusal(reason)

    def finish(self, batch: BatchUpdate) -> None:
        pass


def _added_by_the_loader(update: ModuleUpdate) -> str | None:
    """Name the first edited part that needs something which only a new import would do."""
    new, module = update.plan.new, update.history.module
    assert module.rewriting.compiler
    compiled = Definition(module.rewriting.compiler(new.data, new.filename))
    before, after = (each.complete_code(each.root) for each in (update.plan.old, new))
    plain, own = _reads_by_line(after), _reads_by_line(compiled.code)
    extended = {line for line, names in own.items() if not names <= plain.get(line, set())}
    changed = LineDiff(before, after).changed
    if lines := changed & extended:
        return f"line {min(lines)}"
    for definition in new.root.walk():
        if definition.kind == "class" and (node := new.node_of(definition)):
            is_decorated = not extended.isdisjoint(range(first_line(node), node.lineno + 1))
            if is_decorated and not changed.isdisjoint(range(node.lineno, last_line(node) + 1)):
                return f"the class `{definition.code.co_qualname}`"
    written = {name for each in new.root.walk() for name in usage.global_reads(each.code)}
    for definition in compiled.walk():
        needed = usage.global_reads(definition.code) - written - vars(builtins).keys()
        if not needed <= module.namespace.keys():
            return f"`{definition.code.co_qualname}`, which needs an import that has not run"
    return None


def _reads_by_line(code: CodeType) -> dict[int, set[str]]:
    return {
        line: {each.argval for each in instructions if each.opname in ("LOAD_NAME", "LOAD_GLOBAL")}
        for line, instructions in instructions_by_line(code).items()
    }
