"""The instruction sequences that rewire adds, each introduced by the Python that it stands for.

A flag is a hidden global that holds None until its type changes, and then the type's dispatcher.
Arguments named after an attribute or a constant are indexes into `co_names` or `co_consts`.
"""

from functools import cache, lru_cache
from typing import NamedTuple

from rewire._bytecode.ops import (
    PY311,
    call,
    jump_back,
    jump_if,
    load_attr,
    load_cell,
    load_global,
    op,
    size,
    subscript,
)
from rewire._bytecode.tables import Handler


def _cells(slots: tuple[int, ...]) -> bytes:
    return b"".join(map(load_cell, slots)) + op("BUILD_TUPLE", len(slots))


@cache
def arguments(count: int, in_cells: tuple[int, ...], captured: tuple[int, ...]) -> bytes:
    """`(captured cells, ...), (parameters, ...)`"""
    loads = (op("LOAD_DEREF" if slot in in_cells else "LOAD_FAST", slot) for slot in range(count))
    return _cells(captured) + b"".join(loads) + op("BUILD_TUPLE", count)


def forward(flag: int, execute: int, descriptor: int, pushed: bytes) -> bytes:
    """`return flag.__execute__(descriptor, cells, arguments)`"""
    return load_global(flag) + load_attr(execute) + call_dispatcher(descriptor, pushed)


@lru_cache(maxsize=2048)
def prologue(flag: int, execute: int, key: int, body: int) -> bytes:
    """
    if flag is not None:
        key in flag
        if (execute := flag.__execute__) is not None:
            goto the call of the dispatcher, which stands `body` units after this

    The second line records the call. A flag that is set only for that has no dispatcher.
    All of it comes before the body: a generator's frame must not be seen before it becomes one,
    and CPython hides a frame only until it has got past its first RESUME.
    """
    record = load_global(flag) + op("LOAD_CONST", key) + op("COPY", 2) + op("CONTAINS_OP", 0)
    ask = op("POP_TOP") + load_attr(execute) + op("COPY", 1)
    slow = record + ask + jump_if("NOT_NONE", body + 1) + op("POP_TOP")
    return load_global(flag) + jump_if("NONE", size(slow)) + slow


@lru_cache(maxsize=1024)
def call_dispatcher(descriptor: int, pushed: bytes) -> bytes:
    """`return execute(descriptor, cells, arguments)`"""
    return op("LOAD_CONST", descriptor) + pushed + call(3) + op("RETURN_VALUE")


@lru_cache(maxsize=4096)
def marker(holder: int, recording: int, key: int) -> bytes:
    """`holder.recording[key]`, which makes the recording take a mark."""
    mark = load_global(holder) + load_attr(recording) + op("LOAD_CONST", key) + subscript()
    return mark + op("POP_TOP")


class LoopCheck(NamedTuple):
    """The instructions of one loop check, and the offsets in it that the caller must wire up."""

    block: bytes
    exit_at: int  # where the jump to the unloading goes, once its distance is known
    guard_at: int


EXIT_PREFIXES = 2


def loop_check(
    flag: int, switch: int, name_error: int, site: int, cells: tuple[int, ...]
) -> LoopCheck:
    """
    if flag is not None and (handover := flag.__switch__(site, cells)) is not None:
        goto unloading with handover

    The NameError of a flag that is missing, as in code run with other globals, is swallowed.
    """
    reraise = op("RERAISE", 0)
    guard = load_global(name_error) + op("CHECK_EXC_MATCH") + jump_if("TRUE", 1) + reraise
    exit_jump = op("JUMP_FORWARD", 0, EXIT_PREFIXES)
    leave = exit_jump + guard
    ask = load_global(flag) + load_attr(switch) + op("LOAD_CONST", site) + _cells(cells) + call(2)
    slow = ask + op("COPY", 1) + jump_if("NONE", size(leave)) + leave + op("POP_TOP")
    block = load_global(flag) + jump_if("NONE", size(slow)) + slow
    guard_at = size(block) - 1 - size(guard)
    return LoopCheck(block, guard_at - size(exit_jump), guard_at)


@cache
def unloading(depth: int) -> bytes:
    """`for each slot of the stack, from the top: handover = handover(slot)`

    A check with a shallower stack enters further down. From 3.14 a `with` block may keep a NULL
    on the stack, which no tuple can hold. In the place of `self` it just means no argument.
    """
    return (op("SWAP", 2) + call(1)) * depth


def driver(
    flag: int, resume: int, unwind: int, none: int, forget: list[int], awaits: int
) -> tuple[bytes, list[Handler]]:
    """
    del each local
    try:
        while (continuation := flag.__resume__(result)) is not None:
            result = [yield from] continuation()
        return result
    except BaseException as error:
        flag.__unwind__(error)
        raise

    A continuation that meets a later edit returns its own handover instead of nesting a call.
    No handler of the original covers this: the continuation owns the blocks from here on.
    `awaits` is RESUME's argument after the delegating yield, or 0 for a plain function.
    """
    load_none = op("LOAD_CONST", none)
    start = b"".join(load_none + op("STORE_FAST", slot) for slot in forget)
    if awaits:
        start += load_none + op("POP_EXCEPT")  # the continuation carries what was being handled
    start += load_global(flag) + op("SWAP", 2)
    step = op("SWAP", 2) + op("POP_TOP") + call(0)
    yield_at = end_send_at = 0
    if awaits:
        resumed = op("RESUME", awaits)
        yielded = op("YIELD_VALUE", None if PY311 else 1) + resumed
        send = op("SEND", size(yielded) + 1)
        yield_at = size(step + load_none + send)
        step += load_none + send + yielded + jump_back(size(send + yielded))
        end_send_at = size(step)
        step += b"" if PY311 else op("END_SEND")
    ask = op("COPY", 2) + load_attr(resume) + op("COPY", 2) + call(1) + op("COPY", 1)
    ask += jump_if("NONE", size(step) + 1)
    loop = ask + step + jump_back(size(ask + step))
    finish = op("POP_TOP") + op("SWAP", 2) + op("POP_TOP") + op("RETURN_VALUE")
    unwinding = op("COPY", 2) + load_attr(unwind) + op("COPY", 2) + call(1) + op("POP_TOP")
    block = start + loop + finish + unwinding + op("RERAISE", 0)
    step_at, unwind_at = size(start + ask), size(start + loop + finish)
    step_end = step_at + size(step)
    if not awaits or PY311:
        return block, [(step_at, step_end, unwind_at, 1 << 1)]
    # throw() may make the continuation return, which arrives here as StopIteration.
    cleanup_at = size(block)
    block += op("CLEANUP_THROW")
    block += jump_back(size(block) - step_at - end_send_at)
    yield_at += step_at
    return block, [
        (step_at, yield_at, unwind_at, 1 << 1),
        (yield_at, yield_at + 1, cleanup_at, 3 << 1),
        (yield_at + 1, step_end, unwind_at, 1 << 1),
        (cleanup_at, cleanup_at + 1, unwind_at, 1 << 1),
    ]


def entry(state: int, slots: list[int], depth: int, handling: bool) -> bytes:
    """`*locals, [exception being handled], *stack = state`, with the stack's top first."""
    block = op("LOAD_CONST", state) + op("UNPACK_SEQUENCE", len(slots) + handling + depth)
    block += b"".join(op("STORE_FAST", slot) for slot in slots)
    if handling:
        block += op("PUSH_EXC_INFO") + op("POP_TOP") + op("POP_TOP")
    return block


def registration(register: int, flag_name: int) -> bytes:
    """`register(flag_name)`, which starts a module."""
    return op("LOAD_CONST", register) + op("LOAD_CONST", flag_name) + call(1) + op("POP_TOP")


def relay(target: int) -> bytes:
    """`return target(args, kwargs)`"""
    loads = op("LOAD_CONST", target) + op("LOAD_FAST", 0) + op("LOAD_FAST", 1)
    return loads + call(2) + op("RETURN_VALUE")


def start(captured: int) -> bytes:
    """What every function does first."""
    return (op("COPY_FREE_VARS", captured) if captured else b"") + op("RESUME", 0)


AFTER_YIELD_FROM = 2
AFTER_AWAIT = 3
