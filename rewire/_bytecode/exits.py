"""The exit of a function or module: the code through which its frame leaves for a continuation.

The exit stands after the body. It is a driver, which runs continuations, and one stub for each of
the code's exception handlers and for having none. No instruction or handler leads to the stubs, so
they cost nothing until `arming` points the exception table at them.
"""

from collections.abc import Iterable
from functools import lru_cache
from types import CodeType

from rewire._bytecode import shapes
from rewire._bytecode.ops import (
    PY311,
    call,
    jump_back,
    jump_if,
    load_global,
    op,
    opcodes,
    size,
    subscript,
)
from rewire._bytecode.splice import Draft
from rewire._bytecode.tables import Handler

GATE = "__transfer__"
"""The global that the exit asks. It is bound by the time that a frame can get there."""

# How the handlers of `try` and `with` begin. Others belong to an expression, or are rewire's.
_STARTS_A_BLOCK_HANDLER = opcodes("PUSH_EXC_INFO", "COPY", "LOAD_CONST", "CALL_INTRINSIC_1")
_AFTER_YIELD_FROM, _AFTER_AWAIT = 2, 3
_STUB_STACK = 4


def has_exit(code: CodeType) -> bool:
    return GATE in code.co_names[-5:]


def block_handlers(raw: bytes, handlers: Iterable[Handler]) -> list[int]:
    """List the targets of the handlers that get a stub, in the order of their stubs."""
    targets = {target for _, _, target, _ in handlers}
    return sorted(target for target in targets if raw[2 * target] in _STARTS_A_BLOCK_HANDLER)


@lru_cache(maxsize=256)
def stub(gate: int) -> bytes:
    """
    except BaseException as error:
        if error not in gate:
            raise  # to the handler that it was meant for
        goto the driver with error, and with nothing else on the stack
    """
    ask = op("COPY", 1) + load_global(gate) + op("CONTAINS_OP", 0) + jump_if("TRUE", 1)
    return ask + op("RERAISE", 1) + op("RERAISE", 0)


@lru_cache(maxsize=512)
def driver(gate: int, none: int, awaits: int) -> tuple[bytes, tuple[Handler, ...]]:
    """
    while (continuation := gate[result]) is not None:
        result = [yield from] continuation()
    return result

    A continuation that meets a later edit returns its own handover instead of nesting a call.
    No handler of the body covers this: the continuation owns the blocks from here on. Its errors
    pass the first stub, where the gate takes this frame out of their traceback.
    `awaits` is RESUME's argument after the delegating yield, or 0 for a plain function.
    """
    start, step = b"", op("SWAP", 2) + op("POP_TOP") + call(0)
    yield_at = end_send_at = 0
    if awaits:
        load_none = op("LOAD_CONST", none)
        start = load_none + op("POP_EXCEPT")  # the continuation carries what was being handled
        yielded = op("YIELD_VALUE", None if PY311 else 1) + op("RESUME", awaits)
        send = op("SEND", size(yielded) + 1)
        yield_at = size(step + load_none + send)
        step += load_none + send + yielded + jump_back(size(send + yielded))
        end_send_at = size(step)
        step += b"" if PY311 else op("END_SEND")
    ask = load_global(gate) + op("COPY", 2) + subscript() + op("COPY", 1)
    ask += jump_if("NONE", size(step) + 1)
    block = start + ask + step + jump_back(size(ask + step)) + op("POP_TOP") + op("RETURN_VALUE")
    step_at = size(start + ask)
    step_end = step_at + size(step)
    if not awaits or PY311:
        return block, ((step_at, step_end, size(block), 1),)
    # throw() may make the continuation return, which arrives here as StopIteration.
    cleanup_at = size(block)
    block += op("CLEANUP_THROW")
    block += jump_back(size(block) - step_at - end_send_at)
    yield_at += step_at
    return block, (
        (step_at, yield_at, size(block), 1),
        (yield_at, yield_at + 1, cleanup_at, 2 << 1),
        (yield_at + 1, step_end, size(block), 1),
        (cleanup_at, cleanup_at + 1, size(block), 1),
    )


def returning(gate: int) -> bytes:
    """`return gate[result]`, which a continuation has in place of a driver."""
    return load_global(gate) + op("SWAP", 2) + subscript() + op("RETURN_VALUE")


def awaits_of(code: CodeType) -> int:
    if not code.co_flags & shapes.SUSPENDS:
        return 0
    return _AFTER_YIELD_FROM if code.co_flags & shapes.GENERATOR else _AFTER_AWAIT


def append_exit(draft: Draft, gate: int, *, reachable: bool, is_continuation: bool = False) -> None:
    """Append the exit. It is `reachable` if loop checks lead to its driver."""
    count = 1 + len(block_handlers(draft.raw, draft.handlers))
    at = size(draft.raw)
    if is_continuation:
        block = returning(gate)
    else:
        awaits = awaits_of(draft.original)
        block, handlers = driver(gate, draft.const(None) if awaits else 0, awaits)
        if reachable:
            draft.handlers += [(at + a, at + b, at + to, depth) for a, b, to, depth in handlers]
    draft.append(block + stub(gate) * count)
    draft.stacksize += _STUB_STACK
