"""Keeps a reload off the statements that a running module has before it, and sends calls on."""

from rewire._apply.functions.swap import CodeSwap
from rewire._apply.statements.context import Limits
from rewire._diff.steps import Step, is_main_guard
from rewire._model import raw
from rewire._runtime import outlook, switching, thread_bound


def limits_for(swap: CodeSwap) -> Limits:
    """Rule out the `__main__` block, and a statement that is running or not reached yet."""
    history, body = swap.history, swap.plan.body
    thread_bound.hold_objects_of(history.module)
    is_script = history.namespace.get("__name__") == "__main__"
    guards = {step for step in body.top if is_script and is_main_guard(step.node)}
    position = outlook.module_position(history, swap.build)
    if position is None:
        return Limits(
            lambda step: step.top in guards, lambda step: "the `__main__` block is not run again"
        )
    steps = {step.node: step for step in body.new}
    first = position.first_unfinished
    boundary = steps[first].index if first else len(body.new)
    current = steps.get(position.running) if position.running and not position.is_paused else None

    def excuse(step: Step) -> str | None:
        if position.will_run(step.node, history.namespace):
            return None
        if step.top in guards:
            return "the `__main__` block is not run again"
        if position.running and step.top.node is first:
            return "it is running, and goes on as it was written when it started"
        return "the module has not got this far, and will run it as it was first written"

    return Limits(lambda step: step.top in guards or step.top.index >= boundary, excuse, current)


def prepare_switches(swap: CodeSwap, old_values: dict[str, object]) -> None:
    """Have the commit send the running calls of edited or moved code into their new code."""
    history, journal = swap.history, swap.transaction.journal
    if not swap.plan.members:
        return
    plain = {name: old if raw.is_plain(old) else raw.MISSING for name, old in old_values.items()}
    for flag, version in history.versions.items():
        if version.type in swap.plan.changed_types and flag not in swap.build.flags.values():
            journal.at_commit(setattr, version, "old_values", plain | version.old_values)
    members = swap.plan.members.values()
    edited = {diff.latest.definition.code.co_name for diff in members if diff.own_code_edited}
    journal.at_commit(setattr, switching, "edited_names", edited)
    moved = {diff.descriptor for diff in members if not diff.is_identical}
    journal.after_commit(switching.stop_at_next_statement, history, moved)
