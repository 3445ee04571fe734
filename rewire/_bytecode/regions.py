"""Telling rewire's instructions from the compiler's in rewritten code, for `rewire dump`."""

import dis
from itertools import pairwise
from types import CodeType
from typing import Literal

from rewire._bytecode import shapes

Region = Literal["register", "prologue", "check", "driver", "forward", "guard"]


def instructions(code: CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))


def regions(code: CodeType) -> dict[int, Region]:
    """What each added instruction is part of, by its offset in bytes."""
    label = shapes.label(code)
    if label is None:
        return {}
    listing = instructions(code)
    real = [each for each in listing if each.opname != "EXTENDED_ARG"]
    spans: list[tuple[int, int, Region]] = []
    end = len(code.co_code)

    def after(name: str, offset: int) -> int:
        found = next(n for n, i in enumerate(listing) if i.offset >= offset and i.opname == name)
        return listing[found + 1].offset if found + 1 < len(listing) else end

    if not code.co_flags & shapes.OPTIMIZED:
        start = after("RESUME", 0)
        spans.append((start, after("POP_TOP", start), "register"))
    for load, jump in pairwise(real):
        if load.opname != "LOAD_GLOBAL" or load.argval != label[0]:
            continue
        start = load.offset - 2 * (load.arg is not None and load.arg > 255)
        if jump.opname.endswith("IF_NOT_NONE"):
            guard = after("RETURN_VALUE", jump.argval)
            spans.append((start, after(jump.opname, start), "prologue"))
            spans += [(jump.argval, guard, "forward"), (guard, end, "guard")]
        elif jump.opname.endswith("IF_NONE"):
            spans.append((start, jump.argval, "check"))
            leave = next(i for i in real if i.offset > start and i.opname == "JUMP_FORWARD")
            spans.insert(0, (leave.argval, end, "driver"))
    return {
        each.offset: region
        for start, stop, region in spans
        for each in listing
        if start <= each.offset < stop
    }
