"""The instruction sequences that rewire adds, each introduced by the Python that it stands for.

A flag is a hidden global that holds None until its type changes, and then the type's dispatcher.
Arguments named after an attribute or a constant are indexes into `co_names` or `co_consts`.
"""

from functools import cache, lru_cache
from typing import NamedTuple

from rewire._bytecode.ops import (
    call,
    jump_if,
    load_attr,
    load_cell,
    load_global,
    op,
    size,
    subscript,
)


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


def exit_jump(distance: int) -> bytes:
    """Jump forward in three units. A debug build aborts at an EXTENDED_ARG of 0, so NOPs pad it."""
    jump = op("JUMP_FORWARD", distance)
    return op("NOP") * (3 - size(jump)) + jump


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
    leave = exit_jump(0) + guard
    ask = load_global(flag) + load_attr(switch) + op("LOAD_CONST", site) + _cells(cells) + call(2)
    slow = ask + op("COPY", 1) + jump_if("NONE", size(leave)) + leave + op("POP_TOP")
    block = load_global(flag) + jump_if("NONE", size(slow)) + slow
    guard_at = size(block) - 1 - size(guard)
    return LoopCheck(block, guard_at - size(exit_jump(0)), guard_at)


@cache
def unloading(depth: int) -> bytes:
    """`for each slot of the stack, from the top: handover = handover(slot)`

    A check with a shallower stack enters further down. From 3.14 a `with` block may keep a NULL
    on the stack, which no tuple can hold. In the place of `self` it just means no argument.
    """
    return (op("SWAP", 2) + call(1)) * depth


def forgetting(none: int, slots: list[int]) -> bytes:
    """`each local = None`, so that a frame that has handed over keeps nothing alive."""
    return b"".join(op("LOAD_CONST", none) + op("STORE_FAST", slot) for slot in slots)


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
